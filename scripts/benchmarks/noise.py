"""`denoise` with no options on each kind of noise: its time beside 0.1.0's, and its memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.setting import Bench, row

_TILE = 512  # pixels a side in the files; each tile is one of a few exposures of one scene
_LARGEST = 8192  # pixels a side


def _white(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.uint8(np.clip(rng.normal(0.7 * scene + 30, 20), 0, 255))


def _photon(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The tissue as dim fluorescence, through a 16-bit camera with an offset."""
    photons = 2 + ndimage.gaussian_filter(255 - scene.mean(-1), 2) / 4
    return np.uint16(4 * rng.poisson(photons) + rng.normal(100, 2, photons.shape))


def _correlated(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.normal(0, 30, scene.shape), 0.8, axes=(0, 1))
    soft = ndimage.gaussian_filter(np.float32(scene), 3, axes=(0, 1))
    return np.uint8(np.clip(0.7 * soft + 30 + noise, 0, 255))


def _exposed(bench: Bench, expose: Callable[..., np.ndarray], side: int) -> Path:
    path = bench.folder / f"noise{expose.__name__}_{side}.tif"
    if not path.exists():
        rng = np.random.default_rng(0)
        tiles = [expose(bench.sample[:_TILE, :_TILE], rng) for _ in range(7)]
        tifffile.imwrite(
            path,
            (tiles[n % len(tiles)] for n in range((side // _TILE) ** 2)),
            shape=(side, side, *tiles[0].shape[2:]),
            dtype=tiles[0].dtype,
            tile=(_TILE, _TILE),
        )
    return path


def noise_kinds(bench: Bench) -> None:
    side = min(bench.side, _LARGEST) // (2 * _TILE) * (2 * _TILE)
    for expose, target in ((_white, 1), (_photon, 2), (_correlated, 2)):
        for version in (bench.release, bench.ours):  # to compile
            version.run("denoise", _exposed(bench, expose, _TILE))
        quarter = bench.ours.run("denoise", _exposed(bench, expose, side // 2))
        ours = bench.ours.run("denoise", _exposed(bench, expose, side))
        release = bench.release.run("denoise", _exposed(bench, expose, side))
        row(
            f"`denoise`, synthetic {ours.summary['noise']} noise, {side} x {side}",
            f"{ours.cpu_seconds / release.cpu_seconds:.2f} times the CPU time",
            f"At most {target}",
            f"{ours}; {quarter.gigabytes:.2f} GB for a quarter of it",
            f"0.1.0: {release}",
        )
