"""From a subsample fit to the full-data fit."""
