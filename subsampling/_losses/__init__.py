"""The losses: their scores, curvatures, weighted solvers and fit statistics."""
