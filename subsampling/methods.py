"""The sampling methods, as objects that carry their options. Pass one as ``method=``."""

from subsampling._sampling.influence import Influence
from subsampling._sampling.leverage import Leverage, RootLeverage, Shrinkage
from subsampling._sampling.methods import Gradient, NoiseOptimal, Residual, Uniform

__all__ = [
    "Gradient",
    "Influence",
    "Leverage",
    "NoiseOptimal",
    "Residual",
    "RootLeverage",
    "Shrinkage",
    "Uniform",
]
