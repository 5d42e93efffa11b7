"""Survey weights: frequency weights with a mean of 1, whose copies are one observation."""

from dataclasses import replace

from subsampling._blocks.design import Design
from subsampling._run import Run


def with_mean_weight_one(design: Design, run: Run) -> Design:
    """One pass, after which no statistic, tolerance or sample depends on the weights' unit."""
    if not design.is_survey:
        return design
    total, count = design.sum("survey weights", lambda block: (block.survey.sum(), len(block)), run)
    return replace(design, maker=replace(design.maker, survey_unit=total / count))
