"""What a release promises, as plain values: its public names, and the rows that a seed draws."""

import inspect

import subsampling as ss
from subsampling.methods import Influence, Leverage, NoiseOptimal
from tests.support import KINDS, build, make_frame

PAPERS_METHODS = {
    **{
        name: name
        for name in ("uniform", "leverage", "shrinkage", "root_leverage", "gradient", "residual")
    },
    **{name: Leverage(sketch=name) for name in ("sparse", "hadamard", "rademacher", "gaussian")},
    "ting": Influence(smoothing=0, floor=0.002),
    "noise_optimal": "noise_optimal",
    "given nsr": NoiseOptimal(nsr=2.0),
}
DESIGNS = [
    f"{kind}/{method}/{scheme}"
    for kind in KINDS
    for method in PAPERS_METHODS
    for scheme in ("poisson", "replacement")
    if kind == "ols" or method not in ("noise_optimal", "given nsr")
]


def drawn_rows(design):
    kind, method, scheme = design.split("/")
    model = build(kind, "x + z + g", make_frame(4_000))
    return model.fit_subsample(60, PAPERS_METHODS[method], scheme=scheme, rng=7).sample.rows


def parameters(value):
    """Each parameter's name, kind and default; `None` for what cannot be called."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, repr(p.default)] for p in found if not p.name.startswith("_")]


def public_interface():
    interface = {}
    for module in (ss, ss.methods, ss.datasets, ss.exceptions):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            interface[path] = parameters(value)
            ours = [k for k in getattr(value, "__mro__", ()) if "subsampling" in k.__module__]
            for member in {m for k in ours for m in [*vars(k), *inspect.get_annotations(k)]}:
                if not member.startswith("_"):
                    interface[f"{path}.{member}"] = parameters(getattr(value, member, None))
    return interface
