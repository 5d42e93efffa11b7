"""Encoded blocks of rows, their products, and passes over them."""
