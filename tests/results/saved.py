"""What a saved fit must still report."""

from pathlib import Path

import numpy as np

FORMAT_2, FORMAT_3 = (Path(__file__).parent / f"format_{number}" for number in (2, 3))


def report(fit, new):
    found = {
        "table": fit.summary_frame(),
        "covariance": fit.cov_params(),
        "predicted": fit.predict(new),
        "counts": [fit.nobs, fit.df_resid, getattr(fit, "llf", 0)],
    }
    return {name: np.asarray(values, dtype=float).tolist() for name, values in found.items()}
