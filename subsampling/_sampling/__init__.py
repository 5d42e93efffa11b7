"""Scores, pilots, sampling schemes and weights."""
