"""The pictures in docs/images. Usage: make_pictures.py CMU-1-Small-Region.svs spot.obj [EMBRYO.tif]

The last is Emb02_t501.tif, a volume of BBBC050 as (z, y, x).
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import trimesh
from eval_toolkit import ours
from PIL import Image, ImageDraw
from skimage import data, filters
from skimage.segmentation import find_boundaries

import tilegraph as tg
from tilegraph.io.formats.mesh import read_mesh

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def save(name: str, *panels: np.ndarray, height: int = 300) -> None:
    pictures = [Image.fromarray(np.uint8(panel)).convert("RGB") for panel in panels]
    sized = [
        np.array(p.resize((p.width * height // p.height, height), Image.Resampling.LANCZOS))
        for p in pictures
    ]
    strip = np.hstack([np.pad(p, [(0, 0), (0, 6), (0, 0)], constant_values=255) for p in sized])
    FOLDER.mkdir(exist_ok=True)
    Image.fromarray(strip[:, :-6]).save(FOLDER / f"{name}.jpg", quality=82)


def tinted(
    image: np.ndarray, labels: np.ndarray, colours: list[tuple[int, int, int]], share: float
) -> np.ndarray:
    tints = np.array([(0, 0, 0), *colours])[labels]
    return np.where(labels[..., None] > 0, (1 - share) * image + share * tints, image)


def nuclei_picture(path: Path, image: np.ndarray, by_network: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as out:
        by_graph = tg.run("slide", path, out, finder="graph").array("nuclei").compute()
    crop = np.s_[850:1250, 1130:1530]
    borders = (find_boundaries(ids[crop], mode="inner") * 1 for ids in (by_network, by_graph))
    outlined = (tinted(image[crop], border, [(255, 235, 0)], 1) for border in borders)
    save("nuclei", image[crop], *outlined, height=400)


def slide_pictures(path: Path) -> None:
    image = np.moveaxis(np.asarray(tg.open(path)), 0, -1).copy()
    with tempfile.TemporaryDirectory() as out:
        result = tg.run("slide", path, out)
        classes, ids = (result.array(name).compute() for name in ("classes", "nuclei"))
    crop = np.s_[2350:2750, 520:1020]
    outlined = tinted(image[crop], find_boundaries(ids[crop], mode="inner") * 1, [(255, 235, 0)], 1)
    save(
        "segment",
        image,
        tinted(image, classes, [(120, 220, 180), (0, 60, 255)], 0.6),
        outlined,
        height=400,
    )
    nuclei_picture(path, image, ids)
    canvas = Image.new("L", image.shape[1::-1])
    strokes = [
        (1, 200, 1500, 500, 2200),
        (1, 1900, 300, 2050, 1400),
        (2, 1150, 850, 1250, 1150),
        (2, 700, 2700, 660, 2880),
        (3, 1380, 2500, 1450, 2800),
        (3, 1010, 1950, 960, 2300),
    ]
    for value, *line in strokes:
        ImageDraw.Draw(canvas).line(line, value, 24)
    seeds, colours = np.array(canvas), [(120, 200, 255), (0, 200, 60), (255, 200, 0)]
    save(
        "scribbles",
        tinted(image, seeds, colours, 1),
        tinted(image, ours("propagate", image, seeds=seeds, size=24, likeness=0.5), colours, 0.5),
        height=480,
    )


def sample_pictures() -> None:
    face, cat = data.astronaut()[20:276, 100:356], data.chelsea()[:, 60:360]
    noisy = np.uint8(np.clip(face + np.random.default_rng(0).normal(0, 25, face.shape), 0, 255))
    save(
        "denoise",
        noisy,
        ours("denoise", noisy),
        ours("denoise", noisy, method="collaborative"),
        ours("simplify", face),
        height=256,
    )
    man = data.camera()[60:316, 130:386]
    save("detail", man, ours("enhance", man), filters.unsharp_mask(man, 8, 1) * 255, height=256)
    brick, mask = data.brick()[:300, :300], np.zeros((300, 300), bool)
    mask[60:90, 60:100] = mask[200:224, 120:220] = True
    strokes = np.dstack([cat, 255 * (np.indices(cat.shape[:2])[0] % 40 < 2)]).astype(np.uint8)
    grey = np.array(Image.fromarray(cat).convert("L"))
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(strokes).save(seeds := Path(folder, "strokes.png"))
        painted = (
            np.where(strokes[..., 3:], cat, grey[..., None]),
            ours("colorize", grey, seeds=seeds),
        )
    save(
        "interpolation",
        brick * ~mask,
        ours("inpaint", brick * ~mask, mask=mask),
        *painted,
        height=240,
    )
    settings = [("dilate", "flat"), ("dilate", "local"), ("level", "flat")]
    save(
        "morphology",
        face,
        *(ours("morph", face, operation=o, graph=g, iterations=4) for o, g in settings),
        height=240,
    )
    grass = data.grass()[:300, :300]
    mosaic = np.where(
        np.hypot(*np.mgrid[-150:150, -150:150]) < 95, brick - brick.mean() + grass.mean(), grass
    )
    save(
        "spectral",
        mosaic,
        255 * (ours("spectral", np.uint8(mosaic)) - 1),
        face,
        ours("saliency", face) >> 8,
        height=240,
    )


def shaded(mesh: trimesh.Trimesh) -> np.ndarray:
    """Faces painted from back to front, each as bright as it faces the viewer."""
    turned = mesh.copy().apply_transform(trimesh.transformations.rotation_matrix(2.2, (0, 1, 0)))
    picture = Image.new("L", (600, 600), 255)
    for face in np.argsort(turned.triangles_center[:, 2]):
        corners = (300, 340) + turned.triangles[face, :, :2] * (280, -280)
        shade = int(50 + 180 * max(turned.face_normals[face] @ (0.3, 0.5, 0.8), 0))
        ImageDraw.Draw(picture).polygon(corners.ravel().tolist(), shade)
    return np.array(picture)


def mesh_picture(path: Path) -> None:
    noisy = read_mesh(path)
    noisy.vertices += np.random.default_rng(0).normal(0, 0.008, noisy.vertices.shape)
    with tempfile.TemporaryDirectory() as folder:
        noisy.export(f"{folder}/noisy.obj")
        clean = tg.run("denoise", f"{folder}/noisy.obj", f"{folder}/clean.obj").path
        sharp = tg.run("enhance", path, f"{folder}/sharp.obj", coarse=3, middle=3, fine=3).path
        save("mesh", *map(shaded, (noisy, read_mesh(clean), read_mesh(sharp))), height=260)


def real_noise_picture(path: Path) -> None:
    """One slice of a noisy volume, denoised as if its noise were white, and with the fitted model."""
    volume = tifffile.imread(path)[18:31]
    results = [tg.denoise(volume, **given) for given in ({"noise": "white"}, {})]
    results.append(tg.denoise(volume, method="collaborative"))
    black, white = np.quantile(volume[6], (0.01, 0.997))
    slices = [np.interp(planes[6], (black, white), (0, 255)) for planes in (volume, *results)]
    save("real-noise", *(plane.repeat(2, 0).repeat(2, 1) for plane in slices), height=240)


if __name__ == "__main__":
    slide_pictures(Path(sys.argv[1]))
    sample_pictures()
    mesh_picture(Path(sys.argv[2]))
    if len(sys.argv) > 3:
        real_noise_picture(Path(sys.argv[3]))
