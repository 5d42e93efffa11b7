"""The losses: their scores, curvatures, and fit statistics."""
