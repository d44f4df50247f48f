import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.distance import cdist
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

import tilegraph as tg
from tests.graphs.examples import on_each_graph, signal
from tests.running import assert_identical, run, tiled, whole
from tilegraph.solvers.segmentation.diffusion import window_trace

PHOTO = data.astronaut()[30:130, 160:300]
HOLES = np.zeros(PHOTO.shape[:2], np.uint8)
HOLES[58:70, 55:72] = HOLES[:4, 130:] = 1
STROKES = np.dstack([PHOTO, 255 * (np.indices(HOLES.shape).sum(0) % 23 == 0)]).astype(np.uint8)
SMALL = {"mask": HOLES, "window": 21, "patch": 7}


@pytest.mark.parametrize(
    ("step", "params"),
    [
        ("inpaint", SMALL),
        ("inpaint", SMALL | {"fill": "scales", "p": 1}),
        ("inpaint", SMALL | {"graph": "local", "p": np.inf}),
        ("inpaint", SMALL | {"graph": "local", "fill": "scales"}),
        ("upscale", {"factor": 3}),
        ("morph", {"operation": "open", "iterations": 3, "q": 2}),
        ("morph", {"operation": "dilate", "iterations": 2, "q": 1, "graph": "local"}),
        ("morph", {"operation": "close", "graph": "nonlocal"}),
        ("morph", {"operation": "erode", "graph": "regions"}),
        ("morph", {"operation": "level", "iterations": 3}),
        ("saliency", {}),
        ("spectral", {"classes": 3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tiled_equals_whole(step, params):
    assert_identical(tiled(step, PHOTO, **params), whole(step, PHOTO, **params))


def test_inpainting_continues_a_pattern_and_touches_nothing_else(tmp_path):
    stripes = np.uint8(120 + 80 * np.sin(np.indices((128, 400)).sum(0)))
    holes = np.pad(HOLES[10:], [(0, 38), (0, 260)])
    result = run("inpaint", np.where(holes, 0, stripes), tmp_path / "out.zarr", mask=holes, tile=64)
    filled = result.array().compute()
    assert_array_equal(filled[holes == 0], stripes[holes == 0])
    assert np.abs(filled - stripes.astype(int)).max() < 15
    assert result.tiles["skipped"] > result.tiles["computed"] / 2
    with pytest.raises(tg.InputError, match="covers all"):
        whole("inpaint", stripes, mask=np.ones_like(holes))


def test_inpainting_takes_from_neighbouring_frames():
    video = np.stack([data.astronaut()[30:110, 160 + 5 * t : 240 + 5 * t] for t in range(5)])
    options = SMALL | {"mask": HOLES[:80, :80], "axes": "tyxc"}
    across, alone = whole("inpaint", video, **options), whole("inpaint", video, frames=1, **options)
    assert_identical(tiled("inpaint", video, tile_depth=2, **options), across)
    assert psnr(np.moveaxis(video, -1, 0), across) > psnr(np.moveaxis(video, -1, 0), alone) + 3


def test_colour_spreads_from_strokes(tmp_path):
    from PIL import Image

    Image.fromarray(STROKES).save(seeds := tmp_path / "strokes.png")
    grey, truth = np.array(Image.fromarray(PHOTO).convert("L")), PHOTO.transpose(2, 0, 1)[:, None]
    coloured = tiled("colorize", grey, seeds=seeds)
    assert_identical(coloured, whole("colorize", grey, seeds=seeds))
    assert psnr(truth, coloured) > psnr(truth, np.broadcast_to(grey, truth.shape)) + 8


def test_an_upscaled_image_averages_to_its_input():
    small = PHOTO.reshape(50, 2, 70, 2, 3).mean((1, 3), np.float32)
    large = np.moveaxis(whole("upscale", small)[:, 0], 0, -1)
    assert_allclose(large.reshape(50, 2, 70, 2, 3).mean((1, 3)), small, atol=0.01)
    blocks = small.repeat(2, 0).repeat(2, 1)
    assert np.square(large - PHOTO).mean() < 0.7 * np.square(blocks - PHOTO).mean()


@pytest.mark.parametrize(
    ("operation", "peer"),
    [
        ("dilate", ndimage.grey_dilation),
        ("erode", ndimage.grey_erosion),
        ("open", ndimage.grey_opening),
        ("close", ndimage.grey_closing),
    ],
)
def test_flat_morphology_is_scipys(operation, peer):
    image = PHOTO[..., 1]
    assert_identical(tiled("morph", image, operation=operation, iterations=3)[0, 0], peer(image, 7))
    assert_array_equal(
        tg.solvers.morph(image, tg.graphs.window(image.shape), operation, iterations=3),
        peer(image, 7),
    )


@on_each_graph
@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_a_leveling_satisfies_its_inequalities(graph, q):
    (f,) = signal(graph, 1)
    g = tg.solvers.morph(f, graph, "level", iterations=2, q=q)
    up, down = (tg.solvers.morph(g, graph, name, q=q) for name in ("dilate", "erode"))
    assert (np.minimum(f, up) <= g).all()
    assert (g <= np.maximum(f, down)).all()
    assert g.std() < f.std()


@pytest.mark.parametrize("names", [("brick", "grass"), ("brick", "gravel")])
@pytest.mark.parametrize(
    "inside", [np.hypot(*np.mgrid[-160:160, -160:160]) < 100, np.arange(320) < 160]
)
def test_two_textures_of_equal_mean_are_told_apart(names, inside):
    first, second = (
        image[:320, :320] - image[:320, :320].mean()
        for image in (getattr(data, n)() for n in names)
    )
    labels = whole("spectral", np.float32(np.where(inside, first, second)))[0, 0]
    assert max(np.mean((labels == n) == inside) for n in (1, 2)) > 0.95


def test_the_trace_is_that_of_the_transition_matrix():
    planes = np.random.default_rng(0).random((2, 1, 5, 6), np.float32)
    points = planes[:, 0, :, 1:].reshape(2, -1).T
    w = np.exp(-cdist(points, points, "sqeuclidean") / 0.09)
    assert window_trace(planes, 2, 0.3)[0, 0, 1] == pytest.approx(
        (np.trace(w / w.sum(1)) - 1) / 24, rel=1e-4
    )


@pytest.mark.parametrize("dense", [0, 999])
def test_a_diffusion_map_unrolls_a_spiral_and_ranking_follows_it(monkeypatch, dense):
    monkeypatch.setattr("tilegraph.solvers.segmentation.diffusion._DENSE", dense)
    turn = np.linspace(3, 15, 300)
    points = np.stack([turn * np.cos(turn), turn * np.sin(turn)], 1)
    for graph in (
        tg.graphs.epsilon_ball(points, 1.5),
        tg.graphs.from_distances(cdist(points, points), 6),
    ):
        assert len(set(np.sign(np.diff(tg.solvers.diffusion_map(graph)[::10, 0])))) == 1
    assert (np.diff(tg.solvers.rank(turn == 3, graph)[::10]) < 0).all()


def test_a_mesh_keeps_its_faces_and_colours(tmp_path):
    rng, sphere = np.random.default_rng(0), trimesh.creation.icosphere(3)
    colours = rng.integers(0, 256, (len(sphere.vertices), 4), np.uint8)
    noisy = sphere.vertices + rng.normal(0, 0.02, sphere.vertices.shape)
    trimesh.Trimesh(noisy, sphere.faces, vertex_colors=colours, process=False).export(
        tmp_path / "in.ply"
    )
    roughness = []
    for step in ("denoise", "enhance"):
        mesh = trimesh.load(
            run(step, tmp_path / "in.ply", tmp_path / f"{step}.ply").path, process=False
        )
        assert_array_equal(mesh.faces, sphere.faces)
        assert_array_equal(mesh.visual.vertex_colors, colours)
        roughness.append(np.linalg.norm(mesh.vertices, axis=1).std())
    assert roughness[0] < 0.012 < 0.025 < roughness[1]
    assert run("denoise", tmp_path / "in.ply", tmp_path / "denoise.ply").unchanged
    (tmp_path / "bad.obj").write_text("nothing")
    with pytest.raises(tg.InputError, match=r"bad\.obj"):
        run("denoise", tmp_path / "bad.obj", tmp_path / "out.obj")


@pytest.mark.parametrize(("name", "count"), [("spot.obj", 2930), ("noisy_girl_skate.ply", 95_998)])
def test_real_meshes(data, tmp_path, name, count):
    assert run("denoise", data / "meshes" / name, tmp_path / name).summary["vertices"] == count


def test_a_filled_hole_becomes_opaque():
    image = np.dstack([PHOTO, 255 - 255 * HOLES])
    assert (whole("inpaint", image, mask=HOLES, graph="local")[3] == 255).all()


def test_nan_beside_a_hole_is_not_filled_from_and_stays():
    image = np.float32(np.indices(HOLES.shape)[1] > 90) * 100
    image[:, :40], image[55:75, 50:55] = 100, np.nan
    filled = whole("inpaint", image, mask=HOLES, graph="local")
    assert_identical(tiled("inpaint", image, mask=HOLES, graph="local"), filled)
    assert_allclose(filled[0, 0, 58:70, 55:72], 0, atol=0.01)
    for step, options in (("inpaint", {"mask": HOLES}), ("simplify", {"graph": "regions"})):
        assert_array_equal(np.isnan(whole(step, image, **options)[0, 0]), np.isnan(image))


@pytest.mark.parametrize(("dtype", "gain"), [("u2", 16), ("f4", 1), ("f4", 1 / 255)])
def test_colorize_follows_the_range_in_use(dtype, gain):
    grey = PHOTO[..., 1]
    coloured = whole("colorize", (grey.astype(dtype) * gain).astype(dtype), seeds=STROKES) / gain
    assert_allclose(coloured.clip(0, 255), whole("colorize", grey, seeds=STROKES), atol=2)


@on_each_graph
def test_an_opening_never_raises_and_a_closing_never_lowers(graph):
    values = signal(graph)[0]
    assert (tg.solvers.morph(values, graph, "open", q=2) <= values).all()
    assert (tg.solvers.morph(values, graph, "close", q=2) >= values).all()
