"""The statsmodels subclasses."""
