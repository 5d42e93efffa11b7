"""Ridge regression in plain NumPy, with a column for every level and cell."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.api as sm


def columns(frame, term):
    matrix = np.ones((len(frame), 1))
    for name in [] if term == "Intercept" else term.split(":"):
        values = frame[name]
        is_number = pd.api.types.is_numeric_dtype(values)
        part = (values.to_frame() if is_number else pd.get_dummies(values)).to_numpy(float)
        matrix = (matrix[:, :, None] * part[:, None]).reshape(len(frame), -1)
    return matrix


def ridge(frame, response, alpha, family=None, weights=1.0, offset=0.0, nobs=None):
    """`alpha` has every term, with 0 for those that are free."""
    family, y = family or sm.families.Gaussian(), np.asarray(frame[response], float)
    parts = [columns(frame, term) for term in alpha]
    z, term_of = np.hstack(parts), np.repeat(list(alpha), [part.shape[1] for part in parts])
    weights, offset = (np.broadcast_to(np.asarray(v, float), len(y)) for v in (weights, offset))
    strength = weights.sum() * np.array([alpha[term] for term in term_of])
    eta = family.link((y + y.mean()) / 2) if y.min() >= 0 else y
    for _ in range(100):
        mean = family.link.inverse(eta)
        h, residual = weights * family.weights(mean), (y - mean) * family.link.deriv(mean)
        information = (z.T * h) @ z
        inverse = np.linalg.pinv(information + np.diag(strength), 1e-13, hermitian=True)
        effects = inverse @ (z.T @ (h * (eta - offset + residual)))
        eta, before = z @ effects + offset, eta
        if np.abs(eta - before).max() < 1e-9:
            break
    df = np.einsum("ij,ji->i", inverse, information)
    return SimpleNamespace(
        z=z,
        eta=eta,
        effects=effects,
        inverse=inverse,
        df=df,
        term_of=term_of,
        scores=z * (h * residual)[:, None],
        scale=h @ residual**2 / ((nobs or len(y)) - df.sum()),
        deviance=family.deviance(y, family.link.inverse(eta), weights),
    )


def policies(n, seed=0, levels=12):
    """Levels of very uneven sizes. The last has no rows, and the one before no events."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    shares = 1 / np.arange(1, levels - 1) ** 1.5
    g = rng.choice(levels - 2, n, p=shares / shares.sum())
    g[:3] = levels - 2
    h, x, z = rng.integers(3, size=n), rng.standard_normal(n), rng.random(n)
    eta = fixed.normal(0, 0.4, levels)[g] + fixed.normal(0, 0.3, 3)[h] + 0.3 * x - 0.4
    frame = pd.DataFrame(
        {
            "g": pd.Categorical.from_codes(g, [f"g{k:02}" for k in range(levels)]),
            "h": pd.Categorical.from_codes(h, list("uvw")),
            "firm": pd.Categorical(rng.integers(15, size=n)),
            "x": x,
            "z": z,
            "y": eta + rng.standard_normal(n),
            "count": rng.poisson(np.exp(eta)),
            "event": 1.0 * (rng.random(n) < 1 / (1 + np.exp(-eta))),
            "positive": rng.gamma(3, np.exp(eta) / 3),
            "w": rng.uniform(0.5, 3, n),
            "f": rng.integers(1, 4, n),
        }
    )
    frame.loc[:2, ["count", "event"]] = 0
    return frame
