"""Absorbed effects: look-up tables that take them out of the predictors and the response."""
