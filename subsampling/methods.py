"""The sampling methods, as objects that carry their options. Pass one as ``method=``."""

from subsampling._sampling.assisted import Assisted
from subsampling._sampling.influence import Influence
from subsampling._sampling.leverage import Leverage, RootLeverage, Shrinkage
from subsampling._sampling.methods import Gradient, NoiseOptimal, Residual, Uniform
from subsampling._sampling.user_methods import Method, Rows

__all__ = [
    "Assisted",
    "Gradient",
    "Influence",
    "Leverage",
    "Method",
    "NoiseOptimal",
    "Residual",
    "RootLeverage",
    "Rows",
    "Shrinkage",
    "Uniform",
]
