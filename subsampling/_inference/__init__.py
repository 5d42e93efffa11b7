"""Covariances, the Taylor bias, and the diagnostics of a subsample."""
