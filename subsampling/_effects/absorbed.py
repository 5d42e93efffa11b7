"""The effects of a model that has some: taken out once for least squares, or profiled for a GLM."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.groups import each_way, paired
from subsampling._blocks.levels import Distinct
from subsampling._checks import Note, warn
from subsampling._effects.base import Effects, Slopes, SmallSampleRule
from subsampling._effects.factors import AbsorbedFactors, factors_of
from subsampling._effects.fitted import FixedEffects
from subsampling._effects.newton import Profile, ProfiledNewton, finite_rows, first_step
from subsampling._effects.prune import Pruned, prune
from subsampling._effects.regression import (
    FirstRegression,
    Regression,
    first_regression,
    working_rows,
)
from subsampling._effects.tables import Tables
from subsampling._losses.weighted import Counts, Weighted
from subsampling._run import Run, single_threaded_blas
from subsampling._solvers.glm import GlmSolver
from subsampling._solvers.loop import minimise
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.solver import Solver
from subsampling._solvers.span import Span, span_of
from subsampling._sources.view import Key
from subsampling._typing import Array, PerRow
from subsampling.exceptions import ConvergenceWarning, SeparationWarning

_NOT_CONVERGED = (
    "The absorbed effects did not converge, so the fit may be inaccurate. Their levels are very "
    "weakly connected: absorb fewer factors, or keep to a well-connected part of the data."
)
# So many rows nearly always show a level in two clusters, if the factor is not nested.
_PROBE_ROWS = 4_096


def absorb(design: Design, solver: Solver, run: Run) -> tuple[Design, Effects]:
    """The one place that chooses the effects' route."""
    with single_threaded_blas():
        design, pruned = prune(design, solver.bounds, run)
        solver = replace(solver, penalty=solver.penalty.for_mass(pruned.mass))
        if isinstance(solver, GlmSolver):
            first = first_step(design, solver, pruned, run)
            return design, ProfiledEffects(
                factors_of(design), pruned, first, first.step, first.step.tables
            )
        first = first_regression(design, pruned.mean, _residuals, solver.penalty, run)
    tables = replace(first.step.taken(), is_offset=False)
    effects = ReducedEffects(factors_of(design), pruned, first, first.step, tables)
    if not effects.converged:
        warn(_NOT_CONVERGED, ConvergenceWarning)
    return replace(design, reduction=tables), effects


def _residuals(block: Block) -> Weighted:
    return working_rows(block, block.y - block.offset, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class FixestRule(SmallSampleRule):
    """With absorbed effects, errors follow fixest."""

    knows_leverage: bool
    # The degrees of freedom of the factors that are nested in the clusters.
    nested: int
    cluster_slots: tuple[slice | None, ...]

    # The columns are reduced under the expected information.
    needs_expected_bread = True
    always_t = True

    def classical_factor(self, counts: Counts) -> float:
        return counts.per_df(counts.nobs - 1)

    def cluster_factors(self, n_clusters: Array, counts: Counts) -> Array:
        counts = counts._replace(absorbed=counts.absorbed - self.nested)
        return super().cluster_factors(np.full(len(n_clusters), n_clusters.min()), counts)


@dataclass(frozen=True, eq=False)
class _Absorbed(Effects):
    factors: AbsorbedFactors
    pruned: Pruned
    # The first and the latest regression on the levels, and the latest tables.
    first: FirstRegression
    last: Regression
    tables: Tables

    def _rank(self, among: Collection[int]) -> int:
        """Of some factors' dummies. Each connected set of a pair makes a level redundant."""
        left, done, rank = sorted(among), list[int](), 0
        while left:
            redundant = self.first.components[np.ix_(left, done)].max(axis=1, initial=0)
            done.append(left.pop(int(redundant.argmax())))
            rank += len(self.factors.factors[done[-1]]) - int(redundant.max())
        return rank

    @property
    def n_free(self) -> int:  # type: ignore[override]
        return self._rank(range(len(self.factors.factors)))

    @property
    def n_dropped(self) -> int:  # type: ignore[override]
        return self.pruned.n_singletons + self.pruned.n_separated

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return self.last.converged

    def check_sample(self, lacks_responses: bool = False) -> None:
        if lacks_responses:
            raise ValueError(
                "A sample from draw() cannot be fitted with absorb, as the effects need the "
                "response of every row. Write the factor in the formula, as C(name)."
            )

    @property
    def cluster_ways(self) -> dict[str, int]:
        factors = enumerate(self.factors.factors)
        return {each.name: k for k, each in factors if not isinstance(each.inputs[0], Key)}

    def rule(self, design: Design, run: Run) -> SmallSampleRule:
        ways, spans = design.maker.groups, self.factors.spans
        slots = tuple(spans[way] if isinstance(way, int) else None for way in ways)
        return FixestRule(
            knows_leverage=len(spans) == 1,
            nested=max(self._rank(_nested(design, run)) - 1, 0),
            cluster_slots=slots,
        )

    @property
    def leverage(self) -> Callable[[Weighted], PerRow]:
        """Only a single factor's is known: a row's weight over its level's total."""
        if len(self.factors.factors) > 1:
            return super().leverage
        totals = self.last.totals
        return lambda rows: rows.weight * rows.h / totals.take(rows.block.slots[:, 0])

    def notes(self) -> list[Note]:
        notes: list[Note] = [] if self.converged else [(_NOT_CONVERGED, ConvergenceWarning)]
        disconnected = (
            "The absorbed levels are not all connected, so effects can be compared only within "
            "a connected set. The slopes are not affected."
        )
        return notes + [(disconnected, None)] * self.first.null_space.has_disconnected_levels

    def fitted(self, theta: Array, null: Array, slack: Array) -> FixedEffects:
        # An aliased column is zero in the fit. What it really leaves open is already known.
        is_new = ~null[self.tables.aliased].any(axis=0)
        space = self.first.null_space.joined(self.tables.null_space(null[:, is_new], slack[is_new]))
        # New data holds a factor that was given as values in a column of the factor's name.
        factors = tuple(
            replace(each, inputs=(each.name,)) if isinstance(each.inputs[0], Key) else each
            for each in self.factors.factors
        )
        return FixedEffects(
            AbsorbedFactors(factors, self.factors.given),
            self.tables.values @ np.append(-theta, 1.0),
            self.tables.shift,
            space,
            self.pruned.n_singletons,
            self.pruned.n_separated,
        )


class ReducedEffects(_Absorbed):
    """Least squares becomes an ordinary design for the slopes (Frisch, Waugh and Lovell)."""

    def known_slopes(self, design: Design, penalty: Penalty) -> Slopes | None:
        # Unless the design is too nearly aliased for them to be accurate.
        step = replace(self.first.step, penalty=penalty)
        return Slopes(design, self, step.direction, True, 0) if self.first.is_clear else None

    def statistics(self, statistics: dict[str, float], counts: Counts) -> dict[str, float]:
        """The fit saw the response less its effects, so its own R² is the within one."""
        ssr, within = (np.float64(statistics[name]) for name in ("ssr", "uncentered_tss"))
        nobs, scale, total = counts.nobs, statistics["scale"], np.float64(self.first.total_squares)
        with np.errstate(all="ignore"):
            return statistics | {
                "rsquared_within": 1 - ssr / within,
                "rsquared_adj_within": 1 - scale * (nobs - self.n_free) / within,
                "rsquared": 1 - ssr / total,
                "rsquared_adj": 1 - scale * (nobs - 1) / total,
                "centered_tss": total,
                "uncentered_tss": total + self.pruned.mass * self.pruned.mean**2,
                "ess": total - ssr,
                "mse_model": (total - ssr) / (counts.rank - counts.shrinkage + self.n_free - 1),
                "mse_total": total / (nobs - 1),
            }

    def in_offset(self, design: Design) -> Design:
        return replace(design, reduction=replace(self.tables, is_offset=True))

    def without_in_response(self, design: Design) -> Design:
        values = self.tables.values.copy()
        values[:, -1] = 0
        return replace(design, reduction=replace(self.tables, values=values))


@dataclass(frozen=True, eq=False)
class ProfiledEffects(_Absorbed):
    """A GLM's tables depend on its fit, so each Newton step finds them anew."""

    # Where the fit ended, and a refinement goes on.
    profile: Profile | None = None
    n_separated_rows: int = 0

    def check_sample(self, lacks_responses: bool = False) -> None:
        super().check_sample(lacks_responses)
        raise ValueError(
            "A GLM with absorb cannot be subsampled: a sample holds too few rows of each level to "
            "fit its effect. Use fit_exact() or fit_fast()."
        )

    def minimise(
        self, design: Design, solver: Solver, tol: float, cap: int | None, run: Run
    ) -> Slopes:
        assert isinstance(solver, GlmSolver)
        design = replace(design, reduction=None, known=replace(design.known))
        step = replace((self.profile or self.first).step, penalty=solver.penalty)
        start = replace(self.profile or Profile.starting(step, design, run), step=step)
        newton = ProfiledNewton(design, solver, tol)
        end = minimise(replace(start, passes=0, converged=False), lambda _: newton, run, cap)
        if end.best is None:
            raise solver.no_start()
        # A last step that has not been checked is taken only if it is small.
        reached = replace(end, length=float(end.converged))
        tables = end.step.taken(reached.length)
        effects, finite = replace(self, last=end.step, tables=tables, profile=end), None
        if end.converged and end.drift is not None:
            effects, finite = effects._without_separated_rows(
                design, finite_rows(end.drift, solver), solver.penalty, run
            )
        design = replace(design, reduction=tables)
        return Slopes(design, effects, reached.theta, end.converged, end.passes, finite)

    def _without_separated_rows(
        self, design: Design, is_finite: Callable[[Block], Array], penalty: Penalty, run: Run
    ) -> tuple["ProfiledEffects", Span | None]:
        """As with dummies, the rank is that of the rows which are not fitted in the limit."""
        (count,) = design.sum("finding separated rows", lambda b: (np.sum(~is_finite(b)),), run)
        effects = replace(self, n_separated_rows=int(count))
        order = np.setdiff1d(np.arange(design.width), self.tables.aliased)
        if not count:
            return effects, None
        if count == design.census(run).n_usable:
            return effects, span_of(
                np.zeros((design.width,) * 2), order, 1.0, np.zeros(design.width)
            )
        rest = design.changed(
            reduction=lambda block: replace(block, weight=block.weight * is_finite(block))
        )
        found = first_regression(rest, 0.0, _residuals, penalty, run, order)
        return effects, found.span if found.span and len(found.span.dropped) else None

    def null_gain(self, design: Design, solver: Solver, run: Run) -> float:
        assert self.profile is not None
        step = self.first.step.without(np.arange(design.width))
        alone = replace(self, profile=Profile.starting(step, design, run))
        null = alone.minimise(design, solver, 1e-3, None, run).effects
        assert isinstance(null, ProfiledEffects) and null.profile is not None
        gain = max(null.profile.least_loss - self.profile.least_loss, 0.0)
        return gain if null.profile.converged else np.nan

    def notes(self) -> list[Note]:
        note = (
            f"{self.n_separated_rows:,} rows are separated, by a slope or by a combination of "
            "absorbed levels, and are fitted only in the limit. The slopes are those of the others."
        )
        return [*[(note, SeparationWarning)] * bool(self.n_separated_rows), *super().notes()]


def _nested(design: Design, run: Run) -> set[int]:
    """The factors each of whose levels lies within one cluster."""
    factors, ways = factors_of(design).factors, design.maker.groups
    design, nested = replace(design, reduction=None), {w for w in ways if isinstance(w, int)}
    doubtful = [
        (k, way) for k in range(len(factors)) for way in range(len(ways)) if k not in nested
    ]

    def pairs(block: Block) -> tuple[Distinct, ...]:
        groups = each_way(block.groups)
        return tuple(Distinct.of(paired(block.slots[:, k], groups[way])) for k, way in doubtful)

    if doubtful and (probe := design.take(design.view.first_rows(_PROBE_ROWS), run, "nesting")):
        levels = [len(Distinct.of(slots).total) for slots in probe.slots.T]
        found = zip(doubtful, pairs(probe), strict=True)
        doubtful = [(k, way) for (k, way), seen in found if len(seen.total) == levels[k]]
    if doubtful:
        found = zip(doubtful, design.sum("finding nested effects", pairs, run), strict=True)
        nested |= {k for (k, _), seen in found if len(seen.total) == len(factors[k])}
    return nested
