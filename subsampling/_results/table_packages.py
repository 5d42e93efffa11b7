"""How `summary_col`, Stargazer and maketables read results.

Each takes ours for plain statsmodels results, and so would miss absorbed effects. None offers a
hook that comes before that guess, and importing them to register would slow every fit down. So
results notice when one of them is reading.
"""

import functools
import re
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
from statsmodels.base.wrapper import ResultsWrapper

from subsampling._fitting.state import FitState
from subsampling._results.tables import escape_html, escape_latex

_READERS = ("maketables", "stargazer", "statsmodels.iolib.summary2")
_F_TEST = "subsampling: F test"


def reader() -> str | None:
    """The name of the function that is calling us, if it is one of a table package."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").startswith("subsampling."):
        frame = frame.f_back
    is_table = frame is not None and frame.f_globals.get("__name__", "").startswith(_READERS)
    return frame.f_code.co_qualname if frame and is_table else None


def decline_generic_reading() -> None:
    """For `pvalues`. maketables tries its plug-in protocol only on what lacks that."""
    if ".can_handle" in (reader() or ""):
        raise AttributeError("pvalues")


def _absorbed(state: FitState) -> tuple[str, ...]:
    return () if state.fixed_effects is None else state.fixed_effects.effects.given


def _has_likelihood_ratio(state: FitState) -> bool:
    return {"prsquared", "llf"} <= state.statistics.keys()


def _lines(state: FitState) -> dict[str, Any]:
    """What a table should say of a fit beyond its R² and its number of rows."""
    lines: dict[str, Any] = {f"{name} FE": "Yes" for name in _absorbed(state)}
    if "rsquared_within" in state.statistics:
        lines["Within R-squared"] = state.statistics["rsquared_within"]
    if _has_likelihood_ratio(state):
        lines["Log-Likelihood"] = state.statistics["llf"]
    return lines


def _given(text: str, results: Any) -> str:
    return text


def _generic() -> Any:
    return sys.modules["maketables.extractors"].StatsmodelsExtractor()


class Tabled(ResultsWrapper):
    """Table packages know labelled results by `ResultsWrapper`; subclasses do the labelling."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _state: FitState

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The lines that `summary_col` adds, unless it is given an `info_dict`."""
        lines = _lines(self._state)
        if "prsquared" in self._state.statistics:
            lines["Pseudo R-squared"] = self._state.statistics["prsquared"]
        texts = {k: v if isinstance(v, str) else f"{v:.4f}" for k, v in lines.items()}
        return {label: functools.partial(_given, text) for label, text in texts.items()}

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stargazer reads this just before it looks for the class's translator.
        if translators := sys.modules.get("stargazer.translators"):
            translators.register_class(Tabled, _for_stargazer)
        return type(self)

    @property
    def __maketables_coef_table__(self) -> Any:
        # It would read the colon after a multinomial model's class as an interaction.
        start = re.compile(f"^({re.escape(self.__maketables_depvar__)}=.*?): ")
        return _generic().coef_table(self).rename(lambda name: start.sub(r"\1, ", str(name)))

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._state.description.outcome)

    @property
    def __maketables_var_labels__(self) -> Any:
        return _generic().var_labels(self)

    @property
    def __maketables_vcov_info__(self) -> Any:
        return _generic().vcov_info(self)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # pyfixest's spelling of a combination, so that both share a line.
        return "+".join(_absorbed(self._state)).replace(":", "^") or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str] | None:
        if _has_likelihood_ratio(self._state):
            return ["N", "pseudo_r2", "ll"]
        statistics = {"r2": "rsquared", "r2_within": "rsquared_within", "pseudo_r2": "prsquared"}
        return ["N", *(key for key, name in statistics.items() if name in self._state.statistics)]

    def __maketables_stat__(self, key: str) -> Any:
        state = self._state
        own = {"r2_within": state.statistics.get("rsquared_within"), "n_clusters": state.n_clusters}
        value = own[key] if key in own else _generic().stat(self, key)
        return None if isinstance(value, float) and np.isnan(value) else value


def _for_stargazer(results: Any) -> dict[str, Any]:
    stargazer = sys.modules["stargazer.stargazer"]
    found = sys.modules["stargazer.translators.statsmodels"].extract_model_data(_Bare(results))
    found[_F_TEST] = {"degree_freedom_resid": results._state.df_inference}
    _give_f_its_own_df(stargazer.Renderer)
    # It prints each statistic of this list that some model in the table has.
    shown = stargazer.Stargazer._auto_stats
    for text, value in _lines(results._state).items():
        found[key := f"subsampling: {text}"] = value
        if all(key != each[1] for each in shown):
            label = stargazer.Label({"LaTeX": escape_latex(text), "html": escape_html(text)})
            keys = [each[1] for each in shown]
            shown.insert(
                keys.index("nobs" if value == "Yes" else "resid_std_err"), ("n", key, label)
            )
    return found


def _give_f_its_own_df(renderer: Any) -> None:
    """Stargazer prints F with the residuals' df, where clusters leave far fewer."""
    plain = getattr(renderer, "_generate_f_statistic", None)
    if plain and not hasattr(plain, "__wrapped__"):
        renderer._generate_f_statistic = functools.wraps(plain)(
            lambda self, found: plain(self, found | found.get(_F_TEST, {}))
        )


class _Bare(ResultsWrapper):
    """Results as Stargazer's own translator needs them: with one column of everything."""

    __getattribute__ = object.__getattribute__

    def __init__(self, results: Any) -> None:
        self._results = results

    def __getattr__(self, name: str) -> Any:
        if name == "resid" and self._results._state.description.classes:
            raise AttributeError(name)
        return getattr(self._results, name)
