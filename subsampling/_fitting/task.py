"""What is to be fitted, and how its errors are to be computed."""

from dataclasses import dataclass

from subsampling._blocks.design import Design
from subsampling._fitting.state import Description
from subsampling._inference.covariance_type import CovarianceType
from subsampling._losses.base import Counts, Loss
from subsampling._run import Run
from subsampling._solvers.identify import Completed


@dataclass(frozen=True)
class Task:
    description: Description
    design: Design
    loss: Loss
    kind: CovarianceType
    # As given, since the default depends on the covariance type.
    use_t: bool | None = None

    def counts(self, completed: Completed, run: Run) -> Counts:
        return completed.counts(self.design, run, bool(self.description.k_constant))
