"""Weighted fits of rows in memory, and what they can and cannot identify."""
