"""From coefficients to their covariance and the fit statistics, on a subsample or on all rows."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._fitting.task import Task
from subsampling._inference.clusters import count_clusters
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.curvature import Curvature, curvature, first_curvature, with_kernel
from subsampling._inference.sandwich import Filling, Sandwich, filling, sandwich
from subsampling._inference.secant import widened
from subsampling._losses.base import Counts, Ledger, Loss
from subsampling._losses.weighted import Weighted, over_all_rows
from subsampling._run import Run
from subsampling._solvers.assisted import Assisted
from subsampling._solvers.span import Axes
from subsampling._steps import Steps, Total, run_together
from subsampling._typing import Array


@dataclass(frozen=True)
class Inference:
    sandwich: Sandwich
    statistics: dict[str, float]


@dataclass(frozen=True)
class Survey:
    """What a first pass over all rows gives. For the common cases that is everything."""

    curvature: Curvature
    ledger: Ledger
    entries: Array | None
    filling: Filling | None

    def after_step(self, gain: float) -> "Survey":
        """The first entry is the loss, which the step has lowered by `gain`."""
        if self.entries is None:
            return self
        return replace(self, entries=np.concatenate([self.entries[:1] - gain, self.entries[1:]]))


def _all_rows(design: Design, loss: Loss, theta: Array, run: Run, with_gram: bool = False) -> Total:
    def at(block: Block) -> Weighted:
        return Weighted.at(loss, block, theta, with_information=with_gram)

    return over_all_rows(design, at, "covariance", run)


def survey_all_rows(
    design: Design,
    fit: tuple[Loss, Array],
    guide: Weighted,
    axes: Axes,
    kind: CovarianceType,
    run: Run,
    is_final: bool = False,
) -> Survey:
    """Unless the coefficients are `is_final`, sums that a step would outdate are left for later.

    Those are the squared scores, and a scale that is not the loss itself.
    """
    (loss, theta), ledger = fit, fit[0].ledger(guide)
    has_entries = is_final or loss.is_least_squares or loss.fixed_scale is not None
    steps: list[Steps] = [first_curvature(loss, guide, axes, ledger if has_entries else None)]
    if kind.name == "nonrobust" or (is_final and not kind.needs_leverage):
        steps.append(filling(kind, axes, None))
    total = _all_rows(design, loss, theta, run, axes.whitener is None)
    found, *sums = run_together(total, *steps)
    entries = found.reading.entries if has_entries else None
    return Survey(found, ledger, entries, sums[0] if sums else None)


def infer_exactly(task: Task, theta: Array, survey: Survey, counts: Counts, run: Run) -> Inference:
    """Further passes make only those sums that the survey could not."""
    found = survey.curvature
    steps: list[Steps] = [with_kernel(found), _statistics(survey.ledger, survey.entries, counts)]
    if survey.filling is None:
        steps.append(filling(task.kind, found.axes, found.leverages))
    found, statistics, *sums = run_together(_all_rows(task.design, task.loss, theta, run), *steps)
    return _concluded(found, survey.filling or sums[0], statistics, task.kind, counts)


def _statistics(ledger: Ledger, entries: Array | None, counts: Counts) -> Steps[dict[str, float]]:
    if entries is None:
        (entries,) = yield lambda rows: (ledger.entries(rows),)
    return (yield from ledger.statistics(entries, counts))


def infer_from_rows(task: Task, rows: Weighted, axes: Axes, counts: Counts, run: Run) -> Inference:
    """From rows in memory: a weighted sample, or all of them."""
    kind, ledger = task.kind, task.loss.ledger(rows)
    (found,) = run_together(rows.total, curvature(task.loss, rows, axes, ledger))
    statistics, sums = run_together(
        rows.total,
        ledger.statistics(found.reading.entries, counts),
        filling(kind, axes, found.leverages),
    )
    is_counted = kind.is_cluster and rows.weights.is_sampled
    n_clusters = count_clusters(task.design, run) if is_counted else None
    return _widened(_concluded(found, sums, statistics, kind, counts, n_clusters), task, rows)


def infer_assisted(task: Task, step: Assisted, axes: Axes, counts: Counts, run: Run) -> Inference:
    """Clusters take one more pass: a sample's sums for them are far too noisy.

    So is its A, whose error would mix the large variances of some coefficients into the others.
    """
    kind, rows = task.kind, step.after
    (found,) = run_together(rows.total, curvature(task.loss, rows, axes, None))
    own_kind = CovarianceType("nonrobust") if kind.is_cluster else kind
    statistics, sums = run_together(
        rows.total, step.statistics(counts), filling(own_kind, axes, found.leverages)
    )
    own = _widened(_concluded(found, sums, statistics, own_kind, counts), task, rows)
    if not kind.is_cluster:
        return own
    survey = survey_all_rows(task.design, (task.loss, step.theta), rows, axes, kind, run, True)
    exact = infer_exactly(task, step.theta, survey, counts, run).sandwich
    both = replace(exact, curvature=found, subsampling=own.sandwich.subsampling)
    return replace(own, sandwich=both)


def _concluded(
    found: Curvature,
    sums: Filling,
    statistics: dict[str, float],
    kind: CovarianceType,
    counts: Counts,
    n_clusters: tuple[int, ...] | None = None,
) -> Inference:
    with np.errstate(all="ignore"):
        statistics = found.loss.with_density(statistics, found.density)
        scale = found.loss.nonrobust_scale(statistics)
    return Inference(
        sandwich(found, sums, kind, counts, scale, n_clusters),
        {name: float(value) for name, value in statistics.items()},
    )


def _widened(found: Inference, task: Task, rows: Weighted) -> Inference:
    if not (task.kind.leverage_power and rows.weights.is_sampled):
        return found
    return replace(found, sandwich=widened(found.sandwich, rows, task.design.basis))
