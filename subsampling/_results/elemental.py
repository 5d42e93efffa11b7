"""`elemental()`, and its result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsampling._checks import warn, whole_number
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.state import FitState
from subsampling._inference.elemental import Subsets, by_volume, knights_distance
from subsampling._inference.elemental_estimates import (
    Estimates,
    ScoringStep,
    WorkingRows,
    distances,
    noise_level,
    pool_of_proposals,
)
from subsampling._inference.volume import volume_sample
from subsampling._results import elemental_summary, plots
from subsampling._results.labels import chosen, labelled
from subsampling._results.tables import Summary
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import involved
from subsampling._typing import Array, Seed

DEFAULT_DRAWS = 2000
# One draw under each law takes about this long, times p³, on one core.
_SECONDS_PER_CUBE = 6e-9
# Wide designs get fewer draws, to stay near this time. Below the least, noise hides everything.
_AIMED_SECONDS = 15
_LEAST_DRAWS = 200
_SECONDS_WORTH_A_WARNING = 60
_PANELS = 3


@dataclass(frozen=True)
class _Laws:
    """The estimates behind the distances, in the user's coefficients, and how to draw more."""

    state: FitState
    theta: Array
    rows: WorkingRows
    data: Estimates
    sample: Estimates
    generator: np.random.Generator


@dataclass(frozen=True, repr=False)
class ElementalDiagnostics:
    """Whether the subsample stands for the data, judged by elemental estimates.

    An elemental estimate fits p rows exactly. Least squares is their mean under a law P, and the
    subsample fit their mean under a law Q (Knight, "Subsampling least squares and elemental
    estimation"). If the sample missed rows that dominate a coefficient, that coefficient's
    estimates are distributed differently under the two.

    Attributes
    ----------
    distances : Series
        For each coefficient, the total-variation distance between its estimates under Q and under
        P, each cut at the octiles under P. It is 1 if only the full data identifies the
        coefficient, and NaN if that does not either.
    noise : float
        The most that a sound sample gives by chance. A distance above it makes the sample poor.
    draws : int
        The estimates drawn under each law.
    log_gamma : float
        log γ, where γ is the probability under P that all p rows lie in the sample.
    log_gamma_approx : float
        Knight's approximation. It is poor unless the sample is most of the data.
    tv_lower_bound : float
        1 − γ: no weights bring the total-variation distance of Q from P below it.
    tv_distance, tv_distance_se : float
        That distance, and its Monte Carlo error, which is 0 where the distance is known exactly.
    tv_within : float
        The distance of Q from P restricted to the sample: how far the weights tilt the estimate.
    attains_bound : bool
        Whether the distance equals its lower bound.
    effective_size : float
        n·γ^(1/p), the size of a uniform sample that spans the predictors as well. It says nothing
        of precision.

    Examples
    --------
    >>> import subsampling as ss
    >>> frame = ss.datasets.zhu("GA", n=20_000, p=2, rng=0).frame
    >>> frame.loc[0, "x2"] = 1e4
    >>> found = ss.ols("y ~ x1 + x2", frame).fit_subsample(500, "uniform", rng=0).elemental(rng=0)
    >>> list(found.distances.index[found.distances > found.noise])
    ['x2']
    """

    log_gamma: float
    log_gamma_approx: float
    tv_lower_bound: float
    tv_distance: float
    tv_distance_se: float
    tv_within: float
    attains_bound: bool
    effective_size: float
    _laws: _Laws = field(compare=False)
    distances: Any = field(default=None, compare=False)
    noise: float = np.nan
    draws: int = 0

    def estimates(self, k: int, rng: Seed = None) -> Any:
        """Draw `k` elemental estimates under Q, a row each. Their mean is the subsample fit."""
        k, laws = whole_number("k", k), self._laws
        if laws.state.loss["kind"] == "quantile":
            raise ValueError("Quantile regression is not a mean of elemental estimates.")
        if self.log_gamma == -np.inf or not laws.rows.z.size:
            raise ValueError("The subsample is rank-deficient, so it has no elemental estimates.")
        source = laws.generator if rng is None else np.random.default_rng(rng)
        sets = Subsets(volume_sample(laws.rows.z, k, source), np.full(k, 1 / k), False)
        values = laws.state.basis.params((laws.theta + laws.rows.steps(sets).values).T).T
        values = np.where(laws.state.unidentified, np.nan, values)
        description = laws.state.description
        return labelled(values.T, description.names).T if description.labelled else values

    def summary(self) -> Summary:
        """The verdict and what to do, each coefficient's distance, and Knight's numbers."""
        return elemental_summary.report(self._laws.state, vars(self))

    def plot(self, ax: Any = None, *, terms: Any = None) -> Any:
        """The elemental estimates of the data and of the sample, in a panel for each coefficient.

        Without `terms`, the three with the largest distances are shown; on a given `ax`, the one.
        """
        laws, found = self._laws, self.distances.to_numpy()
        columns = chosen(laws.state.description, terms)
        if terms is None:
            ranked = np.argsort(-np.nan_to_num(found, nan=-1), kind="stable")
            columns = ranked[: _PANELS if ax is None else 1]
        if ax is not None and len(columns) > 1:
            raise ValueError(f"ax holds one coefficient, but terms names {len(columns)}.")
        distance = self.distances.iloc[columns]
        return plots.plot_elemental(laws.data, laws.sample, columns, distance, self.noise, ax)

    def __repr__(self) -> str:
        verdict = "poor" if (self.distances > self.noise).any() else "sound"
        return (
            f"<ElementalDiagnostics: {verdict} sample, largest distance "
            f"{self.distances.max():.3f}, noise {self.noise:.3f}>"
        )


def diagnose(
    state: FitState, analysis: Analysis, draws: int, rng: Seed, run: Run
) -> tuple[dict[str, Any], ElementalDiagnostics]:
    """The diagnostics as plain values to save, and as the user sees them."""
    generator = np.random.default_rng(rng)
    loss, theta, fitted = analysis.loss, analysis.estimate.theta, analysis.fitted
    own, full = analysis.estimate.finite, analysis.completed.estimate.finite
    draws = _affordable(draws, full.rank)
    z, whitener = analysis.whitened_rows(run)
    weights = np.array(fitted.block.full(fitted.weights.value))
    block, in_law = fitted.block, weights
    if state.weighting == "conditional":
        # Its offset, and not its weights, undoes the sampling. Inverse weights show the same rows.
        completed = analysis.completed
        block, in_law = completed.rows[: len(block)], completed.weights[: len(block)]
    step = ScoringStep.at(loss, theta, whitener, block, in_law, analysis.n_usable)
    pool = pool_of_proposals(analysis.design, step, Stream.from_seed(generator), run)
    rows = step.rows(block, own.whitener, in_law)
    sets = by_volume(rows.z, draws, generator)
    steps = pool.steps(by_volume(pool.z, draws, generator)), rows.steps(sets)
    data, sample = (each._replace(values=state.basis.params(each.values.T).T) for each in steps)

    def is_open(span: Any) -> Array:
        return involved(span, state.basis) | ~np.isin(np.arange(len(theta)), span.kept)

    found: dict[str, Any] = analysis.coverage(z)
    found |= knights_distance(z, weights.repeat(loss.predictors), found["log_gamma"], sets)
    found |= {
        "distances": np.select([is_open(full), is_open(own)], [np.nan, 1], distances(data, sample)),
        "noise": noise_level(draws, full.rank, len(weights), analysis.n_usable),
        "draws": draws,
    }
    centre = state.basis.params(theta)
    data, sample = (
        each._replace(values=np.where(is_open(span), np.nan, centre + each.values))
        for each, span in ((data, full), (sample, own))
    )
    series = labelled(found["distances"], state.description.names)
    laws = _Laws(state, theta, rows, data, sample, generator)
    return found, ElementalDiagnostics(**{**found, "distances": series}, _laws=laws)


def _affordable(draws: int, rank: int) -> int:
    each = _SECONDS_PER_CUBE * max(rank, 1) ** 3
    if draws == DEFAULT_DRAWS:
        draws = int(np.clip(_AIMED_SECONDS / each, _LEAST_DRAWS, draws))
    if draws * each > _SECONDS_WORTH_A_WARNING:
        warn(
            f"elemental() will take roughly {draws * each / 60:,.0f} min for {draws:,} draws of "
            f"{rank:,} columns. Fewer draws= are quicker but noisier; refine() needs no check.",
            UserWarning,
        )
    return draws
