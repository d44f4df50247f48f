"""Which colours of a drawing are its inks, and which only their soft edges or JPEG's ripples."""

import numpy as np

_FEW = 32  # a drawing with more colours than this is soft, or compressed
_SAME, _BLEND = 40, 75  # in such a one: the least distance of a broad ink, and of a thin one
_EXACT = 6  # the latter in any other
_DULLED = 0.4  # the share of its brightness that JPEG may leave to a thin stroke


def find_inks(
    colours: np.ndarray, pixels: np.ndarray, broad: np.ndarray, *, on_paper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the inks among 8-bit (colour, 3), and each colour's ink from 1, or 0.

    `pixels` counts each colour, and `broad` marks those that fill a 3 x 3 square somewhere. The
    commonest colour is the paper, if there is one.
    """
    if not len(colours):
        return np.zeros(0, int), np.zeros(0, int)
    points, soft = colours.astype(float), len(colours) > _FEW
    same, blend = (_SAME, _BLEND) if soft else (0.5, _EXACT)
    chosen = [int(pixels.argmax())]
    gaps = np.linalg.norm(points - points[chosen[0]], axis=1)
    off = gaps.copy()  # from the nearest mixture of two chosen colours
    while True:
        wide, thin = broad & (gaps > same), off > blend
        if not (wide | thin).any():
            break
        # Of thin strokes the purest colour is the ink, unless it is a stray.
        new = int(np.argmax(wide * pixels if wide.any() else thin * off * np.minimum(pixels, 4)))
        # JPEG keeps less of a thin stroke's colour than of its darkness.
        for other in [*points[chosen], *[_DULLED * points[new]] * soft]:
            way = points[new] - other
            along = ((points - other) @ way / max(way @ way, 1)).clip(0, 1)
            off = np.minimum(off, np.linalg.norm(points - other - along[:, None] * way, axis=1))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[new], axis=1))
        chosen.append(new)
        if len(chosen) > 256:
            break
    inks = np.sort(chosen[on_paper:]).astype(int)
    distances = np.linalg.norm(points[:, None] - points[[*chosen[:on_paper], *inks]], axis=2)
    nearest = distances.argmin(1) + (not on_paper)
    return inks, nearest * (distances.min(1) <= 2 * same)
