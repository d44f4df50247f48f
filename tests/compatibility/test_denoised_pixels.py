"""`--sigma` with `--iterations` gives the pixels that release 0.1.0 gave, whose digests these are."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

import tilegraph as tg


@pytest.mark.parametrize(
    ("method", "iterations", "digest"),
    [
        ("nonlocal", 1, "cf966ffd87657482"),
        ("local", 20, "30cdb203da471129"),
        ("collaborative", 1, "205c7861558e787f"),
    ],
)
def test_a_picture_and_a_film_keep_their_pixels(method, iterations, digest):
    noisy = tg.open(Path(__file__).with_name("0.1.0") / "inputs/noisy.png")[...]
    film = np.stack(
        [np.stack([np.roll(noisy, t, 1), noisy[::-1], noisy // 2], -1) for t in range(4)]
    )
    options = {"sigma": 20, "channel_axis": -1, "method": method, "iterations": iterations}
    pixels = b"".join(tg.denoise(image, **options).tobytes() for image in (film[0], film))
    assert hashlib.sha256(pixels).hexdigest()[:16] == digest
