"""What statsmodels' results offer and these do not, with what to use instead."""

import sys

_NESTED = "Test the larger model with f_test or wald_test_terms."
_COVARIANCE = "Pass cov_type to fit_subsample or refine."
_ROW_BY_ROW = "It needs the whole design matrix: use model.fit()."
_INSTEAD = {
    **dict.fromkeys(["compare_f_test", "compare_lr_test", "compare_lm_test"], _NESTED),
    **dict.fromkeys(["get_robustcov_results", *(f"HC{k}_se" for k in range(4))], _COVARIANCE),
    **dict.fromkeys(["get_influence", "outlier_test", "condition_number"], _ROW_BY_ROW),
    **dict.fromkeys(["resid_pearson", "resid_deviance", "resid_working", "wresid"], _ROW_BY_ROW),
}
_COMPARISONS = {"anova_lm", "compare_f_test", "compare_lr_test"}


def absent(kind: str, name: str) -> AttributeError:
    return AttributeError(
        f"{kind!r} object has no attribute {name!r}. {_INSTEAD.get(name, '')}".rstrip()
    )


def refuse_in_comparison(name: str) -> None:
    """Call from the getter of an estimated statistic, whose reader may be statsmodels.

    Its nested tests subtract two fits' statistics. The estimates' noise swamps that difference and
    gives tiny p-values to useless terms. They offer no hook, so the caller's name must tell.
    """
    caller = sys._getframe(2)
    is_statsmodels = caller.f_globals.get("__name__", "").startswith("statsmodels.")
    if is_statsmodels and _COMPARISONS.intersection(caller.f_code.co_qualname.split(".")):
        raise ValueError(
            f"A subsample's {name} is too rough an estimate to compare models by. {_NESTED} "
            "Or refine() each fit first."
        )
