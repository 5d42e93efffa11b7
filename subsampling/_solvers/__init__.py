"""Weighted and assisted fits of rows in memory, and what those rows can and cannot identify."""
