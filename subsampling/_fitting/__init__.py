"""Whole fits, from a request to the plain state that results are made of."""
