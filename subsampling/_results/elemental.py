"""The result of `elemental()`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsampling._checks import whole_number
from subsampling._fitting.analysis import Analysis
from subsampling._inference.elemental import distances
from subsampling._inference.volume import volume_sample
from subsampling._results import summary
from subsampling._results.tables import Summary, Table, number
from subsampling._run import Run
from subsampling._typing import Array, Seed


@dataclass(frozen=True, repr=False)
class ElementalDiagnostics:
    """How the subsample fit differs from least squares, as a mean of elemental estimates.

    An elemental estimate fits p rows exactly. Least squares is their mean under a law P, and the
    subsample fit their mean under a law Q (Knight, "Subsampling least squares and elemental
    estimation").

    Attributes
    ----------
    log_gamma : float
        log γ, where γ is the probability under P that all p rows lie in the sample.
    log_gamma_approx : float
        Knight's approximation. It is poor unless the sample is most of the data.
    tv_lower_bound : float
        1 − γ: no weights bring the total-variation distance of Q from P below it.
    tv_distance, tv_distance_se : float
        That distance, and its Monte Carlo error, which is 0 where the subsets were enumerated.
    tv_within : float
        The distance of Q from P restricted to the sample: how far the weights tilt the estimate.
    attains_bound : bool
        Whether the distance equals its lower bound.
    effective_size : float
        n·γ^(1/p).
    """

    log_gamma: float
    log_gamma_approx: float
    tv_lower_bound: float
    tv_distance: float
    tv_distance_se: float
    tv_within: float
    attains_bound: bool
    effective_size: float
    _kind: str = field(compare=False)
    _draw: Callable[[int, Seed], Any] = field(compare=False)

    def estimates(self, k: int, rng: Seed = None) -> Any:
        """Draw `k` elemental estimates under Q, a row each. Their mean is the subsample fit."""
        return self._draw(whole_number("k", k), rng)

    def summary(self) -> Summary:
        """The diagnostics as a table."""
        table = summary.elemental(vars(self))
        extra = (
            "Knight's approximation:",
            number(self.log_gamma_approx),
            "Monte Carlo error:",
            f"{self.tv_distance_se:.2g}",
        )
        return Summary(
            [Table([*table.rows, extra], title=table.title)], summary.elemental_scope(self._kind)
        )

    def __repr__(self) -> str:
        return (
            f"<ElementalDiagnostics: effective size {self.effective_size:,.0f}, "
            f"tv_within {self.tv_within:.3f}, log gamma {self.log_gamma:.4g}>"
        )


def diagnose(
    analysis: Analysis, draws: int, rng: Seed, run: Run, finish: Callable[[Array], Any]
) -> tuple[dict[str, Any], ElementalDiagnostics]:
    """`finish` turns rows of theta into the user's coefficients."""
    generator = np.random.default_rng(rng)
    z, whitener = analysis.whitened_rows(run)
    rows, loss = analysis.fitted, analysis.loss
    weights = np.array(rows.block.full(rows.weights.value))
    found = analysis.coverage(z)
    found |= distances(z, weights, found["log_gamma"], draws, generator)

    def draw(count: int, seed: Seed) -> Any:
        if not loss.is_smooth:
            raise ValueError("Quantile regression is not a mean of elemental estimates.")
        if found["log_gamma"] == -np.inf or not z.size:
            raise ValueError("The subsample is rank-deficient, so it has no elemental estimates.")
        # Each estimate is the fit plus the exact fit of p working residuals.
        u, h = loss.score(rows.y, rows.eta)
        residuals = u * np.sqrt(rows.block.mass / h)
        source = generator if seed is None else np.random.default_rng(seed)
        subsets = volume_sample(z * np.sqrt(weights)[:, None], count, source)
        steps = np.array([np.linalg.solve(z[subset], residuals[subset]) for subset in subsets])
        return finish(analysis.estimate.theta + steps @ whitener.T)

    return found, ElementalDiagnostics(**found, _kind=loss.describe()["kind"], _draw=draw)  # type: ignore[arg-type]
