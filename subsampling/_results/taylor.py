"""The results of `taylor`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsampling._fitting.state import Description
from subsampling._results.labels import as_coefficients
from subsampling._results.tables import Summary, SummaryTable, number
from subsampling._typing import Array


@dataclass(frozen=True, repr=False, eq=False)
class TaylorResults:
    """What a sampling design would give, to second order (Ma, Mahoney & Yu 2015).

    Attributes
    ----------
    center : Series or ndarray
        The point expanded about: the full-data fit, weighted by the rows' mean weights. For an
        unconditional expansion it is the plain fit, which stands for the true coefficients.
    bias : Series or ndarray
        The estimator's mean less the plain full-data fit or, if unconditional, less the truth.
    cov : DataFrame or ndarray
        The estimator's covariance.
    mse : float
        The trace of `cov` plus the squared length of `bias`, over the identified coefficients.
    """

    center: Any
    bias: Any
    cov: Any
    mse: float
    _names: list[Any] = field(compare=False)
    _design: list[tuple[str, str]] = field(compare=False)

    def summary(self) -> Summary:
        """The expansion as a table."""
        errors = np.sqrt(np.diag(self.cov))
        rows = [
            [str(name), number(center, 4), number(bias), number(error)]
            for name, center, bias, error in zip(
                self._names,
                np.ravel(self.center, "F"),
                np.ravel(self.bias, "F"),
                errors,
                strict=True,
            )
        ]
        totals = [
            ("Squared bias:", number(np.nansum(np.square(self.bias)))),
            ("Variance:", number(np.nansum(errors**2))),
            ("MSE:", number(self.mse)),
        ]
        head = SummaryTable.of_pairs(self._design, totals, "Taylor Expansion")
        return Summary([head, SummaryTable(rows, ["center", "bias", "std err"])])

    def __repr__(self) -> str:
        return (
            f"<TaylorResults: {', '.join(value for _, value in self._design)}; mse {self.mse:.4g}>"
        )


def taylor_results(
    description: Description, design: list[tuple[str, str]], center: Array, bias: Array, cov: Array
) -> TaylorResults:
    mse = float(np.nansum(np.diag(cov) + bias**2))
    return TaylorResults(
        as_coefficients(description, center),
        as_coefficients(description, bias),
        as_coefficients(description, cov, square=True),
        mse,
        description.names,
        design,
    )
