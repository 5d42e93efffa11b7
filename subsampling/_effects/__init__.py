"""Absorbed fixed effects: fitted through look-up tables of their levels, and not listed."""
