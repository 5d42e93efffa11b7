"""`elemental()`, its result, and its words. `found` holds that result's attributes by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subsampling._checks import held_warnings, listed, warn, whole_number
from subsampling._fitting.conclude import Call
from subsampling._fitting.diagnostics import Diagnostics
from subsampling._fitting.pipeline import fit
from subsampling._fitting.state import FitState
from subsampling._fitting.stopping import OneDraw
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.elemental import Subsets, by_volume, knights_distance, volume_sample
from subsampling._inference.elemental_estimates import (
    Estimates,
    ScoringStep,
    WorkingRows,
    distances,
    noise_level,
    pool_of_proposals,
)
from subsampling._reports.base import Report
from subsampling._results import plots
from subsampling._results.labels import chosen, labelled
from subsampling._results.tables import Glossary, Summary, SummaryTable, number, numbered
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import involved
from subsampling._typing import Array, PlotAxes, Seed, Terms

DEFAULT_DRAWS = 2000
# One draw under each law takes about this long, times p³, on one core.
_SECONDS_PER_CUBE = 6e-9
# Wide designs get fewer draws, to stay near this time. Below the least, noise hides everything.
_AIMED_SECONDS = 15
_LEAST_DRAWS = 200
_SECONDS_WORTH_A_WARNING = 60
_PANELS = 3

_GlossaryRow = tuple[str, str, str]
# Nearer to 1 than this, a distance prints as 1.0000 for good samples and bad ones alike.
_LAST_DIGIT = 5e-5


@dataclass(frozen=True)
class _Laws:
    """The estimates behind the distances, in the user's coefficients, and how to draw more."""

    state: FitState
    report: Report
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
        if "elemental estimates" not in laws.report.offers:
            model = laws.state.description.model
            raise ValueError(f"A fit of {model} is not a mean of elemental estimates.")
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
        return _summary(self._laws.state, self._laws.report, vars(self))

    def plot(self, ax: PlotAxes | None = None, *, terms: Terms = None) -> Any:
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
    state: FitState, diagnostics: Diagnostics, draws: int, rng: Seed, run: Run
) -> tuple[dict[str, Any], ElementalDiagnostics]:
    """The diagnostics as plain values to save, and as the user sees them."""
    other = diagnostics.draw.known_everywhere(diagnostics.solution.theta, run)
    if other is not diagnostics.draw:
        return _of_proxies(state, diagnostics, other, draws, rng, run)
    generator = np.random.default_rng(rng)
    solution = diagnostics.solution
    objective, theta, fitted = solution.objective, solution.theta, solution.rows
    objective.penalty.refuse(
        "elemental()", "a penalised fit is no mean of elemental estimates. Use the model without."
    )
    own, full = solution.estimate.finite, solution.identification.estimate.finite
    draws = _affordable(draws, full.rank)
    z, whitener = diagnostics.whitened_rows(run)
    weights = np.array(fitted.block.full(fitted.weights.value))
    block, in_law = fitted.block, weights
    if state.weighting == "conditional":
        # Its offset, and not its weights, undoes the sampling. Inverse weights show the same rows.
        inverse = solution.identification
        block, in_law = inverse.rows[: len(block)], inverse.weights[: len(block)]
    step = ScoringStep.at(objective.solver, theta, whitener, block, in_law, diagnostics.n_usable)
    pool = pool_of_proposals(diagnostics.design, step, Stream.from_seed(generator), run)
    rows = step.rows(block, own.whitener, in_law)
    sets = by_volume(rows.z, draws, generator)
    steps = pool.steps(by_volume(pool.z, draws, generator)), rows.steps(sets)
    data, sample = (each._replace(values=state.basis.params(each.values.T).T) for each in steps)

    def is_open(span: Any) -> Array:
        return involved(span, state.basis) | ~np.isin(np.arange(len(theta)), span.kept)

    found: dict[str, Any] = diagnostics.coverage(z)
    found |= knights_distance(
        z, weights.repeat(objective.loss.predictors), found["log_gamma"], sets
    )
    found |= {
        "distances": np.select([is_open(full), is_open(own)], [np.nan, 1], distances(data, sample)),
        "noise": noise_level(draws, full.rank, len(weights), diagnostics.n_usable),
        "draws": draws,
    }
    centre = state.basis.params(theta)
    data, sample = (
        each._replace(values=np.where(is_open(span), np.nan, centre + each.values))
        for each, span in ((data, full), (sample, own))
    )
    series = labelled(found["distances"], state.description.names)
    laws = _Laws(state, objective.report, theta, rows, data, sample, generator)
    return found, ElementalDiagnostics(**{**found, "distances": series}, _laws=laws)


def _of_proxies(
    state: FitState, diagnostics: Diagnostics, other: Draw, draws: int, rng: Seed, run: Run
) -> tuple[dict[str, Any], ElementalDiagnostics]:
    """For a measured sample, those of the proxies' fit. They are saved under this fit's names."""
    own, design = state.description, other.design
    description = own.with_names(list(design.names), dict(design.spans))
    description = replace(description, is_tested_against_null=False)
    covariance, objective = resolve_covariance("HC0", None, other.objective, run)
    with held_warnings():
        fitted = fit(objective, OneDraw(other), covariance, Call(state.call, description), run)
    proxy_state = replace(fitted.state, measurement=state.measurement)
    found, result = diagnose(proxy_state, fitted.diagnostics, draws, rng, run)
    names = [*own.columns] * own.equations or own.names
    return found | {"distances": result.distances.reindex(names).to_numpy()}, result


def _affordable(draws: int, rank: int) -> int:
    each = _SECONDS_PER_CUBE * max(rank, 1) ** 3
    if draws == DEFAULT_DRAWS:
        draws = int(np.clip(_AIMED_SECONDS / each, _LEAST_DRAWS, draws))
    if draws * each > _SECONDS_WORTH_A_WARNING:
        warn(
            f"elemental() will take roughly {draws * each / 60:,.0f} min for {draws:,} draws of "
            f"{rank:,} columns. Fewer draws= are quicker but noisier.",
            UserWarning,
        )
    return draws


def elemental_table(state: FitState, found: Mapping[str, Any]) -> SummaryTable:
    """Until `elemental()` has read the data, the sample's own estimates stand in."""
    if "distances" in found:
        entries = _verdict(state, found)
    else:
        advice = "Call elemental() to see if the sample missed rows that dominate a coefficient."
        advice = "It is not defined under a penalty." if state.penalty else advice
        entries = [("Verdict:", "not checked", advice)]
    entries += _span(state, found)
    if found.get("tv_within", 0) > 0:
        entries.append(_tilt(found))
    return Glossary(
        entries, title="Elemental diagnostics" + " (estimated)" * ("tv_within" not in found)
    )


def _summary(state: FitState, report: Report, found: Mapping[str, Any]) -> Summary:
    rows = [
        [str(name), f"{distance:.3f}", "yes" if distance > found["noise"] else ""]
        for name, distance in zip(state.description.names, found["distances"], strict=True)
    ]
    log_gamma, rank = found["log_gamma"], state.rank
    attained = " It equals the bound." if found["attains_bound"] else ""
    error = f" Monte Carlo error {found['tv_distance_se']:.2g}." * (found["tv_distance_se"] > 0)
    knight = [
        *_span(state, found),
        (
            "Approximation:",
            number(found["log_gamma_approx"]),
            "Knight's series for log gamma. It is close only if the sample is most of the data.",
        ),
        (
            "TV lower bound:",
            _near_one(found["tv_lower_bound"], log_gamma),
            "1 - gamma. No weights bring the next distance below it.",
        ),
        (
            "TV distance:",
            _near_one(found["tv_distance"], log_gamma if attained else -np.inf),
            f"Between the sample's and the data's chances for whole sets of {rank:,} rows. It is "
            f"near 1 for any small sample, good or bad.{attained}{error}",
        ),
        _tilt(found),
    ]
    notes = [
        f"An elemental estimate fits {rank:,} rows exactly, one for each coefficient. Least "
        "squares is a weighted mean of all such estimates, so a sound sample's are distributed "
        "like the data's. Distances are in total variation (TV), from 0 for the same "
        f"distribution to 1 for no overlap, and rest on {found['draws']:,} draws of each.",
        *elemental_scope(report, state),
    ]
    parts = [
        Glossary(_verdict(state, found), title="Elemental diagnostics"),
        SummaryTable(
            rows, ["distance", "above noise"], "The sample's estimates against the data's"
        ),
        Glossary(knight, title="Knight's measures for the sample as a whole"),
    ]
    return Summary(parts, numbered(notes))


def elemental_scope(report: Report, state: FitState) -> list[str]:
    seen = (
        "elemental() compares the sample with all rows in the cheap columns and the proxies only. "
        "It cannot see wild values of a costly column."
    )
    return [each for each in (report.elemental_scope, state.measurement and seen) if each]


def _verdict(state: FitState, found: Mapping[str, Any]) -> list[_GlossaryRow]:
    names, noise = state.description.names, found["noise"]
    distances = np.nan_to_num(np.asarray(found["distances"]))
    ranked = np.argsort(-distances, kind="stable")
    poor = [names[j] for j in ranked if distances[j] > noise]
    if not poor:
        text = "There is no sign that it missed rows that dominate a coefficient."
    elif state.measurement:
        text = (
            f"It misrepresents the rows that dominate {listed(poor, 5)}, so the intervals may be "
            "far too short. Draw a further wave by the default method."
        )
    elif state.is_centred or state.weighting == "conditional":
        text = (
            f"It misrepresents the rows that dominate {listed(poor, 5)}, so the intervals may be "
            "far too short. Use refine(), or draw by 'influence' or 'leverage' with a larger "
            "size, and look for wild values in the data."
        )
    else:
        text = (
            f"With {state.weighting} weights it stands for other data than yours in "
            f"{listed(poor, 5)}. Use refine(), or weighting='inverse' and check again."
        )
    if not state.has_subsampling_error:
        text = "This fit used all rows, so the verdict is only on the sample that it started from."
    return [
        ("Verdict:", "poor sample" if poor else "sound sample", text),
        (
            "Largest distance:",
            f"{distances[ranked[0]]:.3f}",
            f"Between the sample's and the data's elemental estimates of {names[ranked[0]]!r}.",
        ),
        ("Noise level:", f"{noise:.3f}", "The most that a sound sample gives by chance."),
    ]


def _span(state: FitState, found: Mapping[str, Any]) -> list[_GlossaryRow]:
    return [
        (
            "Effective span:",
            f"{found['effective_size']:,.0f} rows",
            "A uniform sample this large would span the predictors as well. It is not a precision.",
        ),
        (
            "Log gamma:",
            number(found["log_gamma"]),
            f"Log of the share of the full fit's weight that lies on sets of {state.rank:,} "
            "sampled rows. Nearer 0 is better.",
        ),
    ]


def _tilt(found: Mapping[str, Any]) -> _GlossaryRow:
    return (
        "TV within sample:",
        _near_one(found["tv_within"]),
        "How far the sampling weights move that weight among those sets; 0 for equal weights.",
    )


def _near_one(distance: float, log_gap: float = -np.inf) -> str:
    if not 0 <= 1 - distance < _LAST_DIGIT:
        return f"{distance:.4f}"
    return f"1 - exp({log_gap:.4g})" if np.isfinite(log_gap) else "over 0.9999"
