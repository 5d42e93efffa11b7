"""What statsmodels' results offer and these do not, with what to use instead."""

_COVARIANCE = "Pass cov_type to the call that fits the model, or to refine."
_ROW_BY_ROW = "It needs the whole design matrix: use model.fit()."
_INSTEAD = {
    "compare_lm_test": "Test the larger model with f_test or wald_test_terms.",
    **dict.fromkeys(["get_robustcov_results", *(f"HC{k}_se" for k in range(4))], _COVARIANCE),
    **dict.fromkeys(["get_influence", "outlier_test", "condition_number"], _ROW_BY_ROW),
    **dict.fromkeys(["resid_working", "wresid"], _ROW_BY_ROW),
}


def absent(kind: str, name: str) -> AttributeError:
    return AttributeError(
        f"{kind!r} object has no attribute {name!r}. {_INSTEAD.get(name, '')}".rstrip()
    )
