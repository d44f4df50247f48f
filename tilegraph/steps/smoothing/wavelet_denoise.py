"""`denoise --method wavelet`: frame by frame, from the maxima that a rule selects."""

import numpy as np

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.basics.colour import OPPONENT, mix
from tilegraph.solvers.wavelets.select import Rule
from tilegraph.solvers.wavelets.shrink import shrink, shrink_reach
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.levels import is_colour
from tilegraph.steps.wavelets import decomposition

_SCALES = 4


def denoise_wavelet(context: Context, sigma: np.ndarray, rule: Rule) -> Image:
    """`sigma` is the noise in the file's units: for each channel, or each opponent colour.

    For noise that is not white it has a row for each scale, and the last row serves those beyond.
    """
    rows = np.atleast_2d(sigma)
    sigma = rows[np.minimum(np.arange(_SCALES), len(rows) - 1)]
    opponent = is_colour(context.meta)
    analyser = decomposition.Analyser(
        _SCALES, shrink_reach(_SCALES), opponent=opponent, stand_in=decomposition.stand_in(context)
    )
    selection = decomposition.fit_selection(context, analyser, rule)

    def solve(tile: Tile, block: np.ndarray) -> np.ndarray:
        out = tile.crop(block).copy()
        for d, analysis in enumerate(analyser(tile, block)):
            selected = selection.apply(analysis, analyser.origin(tile))
            clean = shrink(analysis, selected, sigma)[analyser.inside]
            clean = mix(OPPONENT.T, clean) if opponent else clean
            np.copyto(out[:, d], clean, where=np.isfinite(out[:, d]))
        return out

    return context.filter(solve, analyser.halo)


def wavelet_needs(meta: Meta) -> Needs:
    reach, output = shrink_reach(_SCALES), meta.channels * meta.dtype.itemsize
    return Needs((0, reach, reach), decomposition.memory(meta.channels, _SCALES), output)
