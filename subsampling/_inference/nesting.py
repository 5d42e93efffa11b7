"""Which absorbed factors are nested in the clusters, so that each level lies within one."""

from dataclasses import replace

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.levels import Distinct
from subsampling._inference.clusters import each_way, paired
from subsampling._run import Run

# So many rows nearly always show a level in two clusters, if the factor is not nested.
_PROBE_ROWS = 4_096


def nested_effects(design: Design, run: Run) -> int:
    """Their degrees of freedom, which the clusters have already paid for."""
    factors, ways = design.effects.factors, design.maker.groups
    design, nested = replace(design, absorption=None), {w for w in ways if isinstance(w, int)}
    doubtful = [
        (k, way) for k in range(len(factors)) for way in range(len(ways)) if k not in nested
    ]

    def pairs(block: Block) -> tuple[Distinct, ...]:
        groups = each_way(block.groups)
        return tuple(Distinct.of(paired(block.slots[:, k], groups[way])) for k, way in doubtful)

    if doubtful and (probe := design.take(design.view.first_rows(_PROBE_ROWS), run, "nesting")):
        levels = [len(Distinct.of(slots).total) for slots in probe.slots.T]
        found = zip(doubtful, pairs(probe), strict=True)
        doubtful = [(k, way) for (k, way), seen in found if len(seen.total) == levels[k]]
    if doubtful:
        found = zip(doubtful, design.sum("finding nested effects", pairs, run), strict=True)
        nested |= {k for (k, _), seen in found if len(seen.total) == len(factors[k])}
    return sum(len(factors[k]) - 1 for k in nested)
