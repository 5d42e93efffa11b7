"""The table of covariance types, by the names that `cov_type` takes."""

from collections.abc import Mapping
from typing import Any

from subsampling._checks import choose
from subsampling._inference.autocorrelation import DriscollKraay, NeweyWest, PanelNeweyWest
from subsampling._inference.covariance import Classical, Clustered, Covariance, Heteroscedastic
from subsampling._objective import Objective
from subsampling._run import Run

COVARIANCES: dict[str, type[Covariance]] = {
    **dict.fromkeys(["HC0", "HC1", "HC2", "HC3"], Heteroscedastic),
    "nonrobust": Classical,
    "cluster": Clustered,
    "HAC": NeweyWest,
    "hac-groupsum": DriscollKraay,
    "hac-panel": PanelNeweyWest,
}
_OLDER_NAMES = {"nw-groupsum": "hac-groupsum", "nw-panel": "hac-panel"}


def resolve_covariance(
    cov_type: object, cov_kwds: Mapping[str, Any] | None, objective: Objective, run: Run
) -> tuple[Covariance, Objective]:
    """The user's `cov_type` and `cov_kwds`, checked."""
    spellings = {name.lower(): name for name in COVARIANCES} | _OLDER_NAMES
    name = spellings.get(cov_type.lower(), cov_type) if isinstance(cov_type, str) else cov_type
    choose("cov_type", name, COVARIANCES)
    return COVARIANCES[str(name)].create(str(name), dict(cov_kwds or {}), objective, run)
