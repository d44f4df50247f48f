"""The tables of docs/guides/nuclei.md: both finders and a baseline, against public labels.

Usage: eval_nuclei.py DATA [--only TABLE ...] [--finders NAME ...] [--half tune] [--model FILE]

DATA holds nuclei/check/{monuseg,consep,ki67} and slides/CMU-1-Small-Region.svs. With each set's
files sorted by name, the first, third and so on are reported, and the others may be tuned on.
The table `training` needs the extra `train`, and is made only if it is named.
"""

import argparse
import shutil
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import color, feature, filters, morphology, restoration, segmentation

import tilegraph as tg
from tilegraph.training.scores import mean_scores, score

MPP = 0.25
HALVES = {"report": slice(0, None, 2), "tune": slice(1, None, 2)}
NUCLEUS, POSITIVE = 2, 3  # in classes.ome.zarr


def baseline(rgb: np.ndarray, mpp: float = MPP) -> np.ndarray:
    """TV denoising, haematoxylin, Otsu within tissue, opening, filling, and a distance watershed."""
    smooth = restoration.denoise_tv_chambolle(rgb, 0.15, max_num_iter=30, channel_axis=-1)
    haematoxylin, tissue = color.rgb2hed(smooth)[..., 0], color.rgb2gray(smooth) < 0.85
    if not tissue.any():
        return np.zeros(tissue.shape, int)
    mask = tissue & (haematoxylin > filters.threshold_otsu(haematoxylin[tissue]))
    mask = ndimage.binary_fill_holes(
        ndimage.binary_opening(mask, morphology.disk(round(0.5 / mpp)))
    )
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 0.5 / mpp)
    peaks = feature.peak_local_max(distance, round(2 / mpp), exclude_border=False)
    markers = np.zeros(mask.shape, int)
    markers[*peaks.T] = np.arange(1, len(peaks) + 1)
    return segmentation.watershed(-distance, markers, mask=mask)


def read(file: Path) -> np.ndarray:
    return np.asarray(Image.open(file).convert("RGB"))


def labels_of(file: Path) -> Path:
    return file.parents[1] / "labels" / f"{file.stem}.png"


def row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


@dataclass
class Evaluation:
    data: Path
    finders: list[str]
    half: str
    model: Path | None

    def files(self, name: str, half: str | None = None) -> list[Path]:
        folder = self.data / "nuclei/check" / name / "images"
        return sorted(folder.iterdir())[HALVES[half or self.half]]

    def segment(self, rgb: np.ndarray, finder: str, mpp: float = MPP, array: str = "nuclei"):
        """One array of the output of `segment`, and its summary."""
        if finder == "baseline":
            return baseline(rgb, mpp), {}
        model = self.model if finder == "network" else None
        with tempfile.TemporaryDirectory() as out:
            result = tg.run("slide", rgb, out, mpp=mpp, finder=finder, model=model, workers=1)
            return result.array(array).compute(), result.summary

    def scores(self, name: str, finder: str) -> tuple[float, ...]:
        pairs = (
            (np.asarray(Image.open(labels_of(file))), self.segment(read(file), finder)[0])
            for file in self.files(name)
        )
        return astuple(mean_scores([score(truth, found) for truth, found in pairs]))

    def objects(self) -> None:
        heading("Data", "Finder", "Dice", "AJI", "Panoptic quality", "Error of the count")
        for name in ("monuseg", "consep"):
            for finder in self.finders:
                row(name, finder, *self.scores(name, finder))

    def ki67(self) -> None:
        heading("Image", "Finder", "Dice", "Positive share of nuclear area", "That of the labels")
        for file in self.files("ki67"):
            truth = np.asarray(Image.open(labels_of(file)))
            for finder in (name for name in self.finders if name != "baseline"):
                classes, _ = self.segment(read(file), finder, 0.24, "classes")
                nuclear = classes >= NUCLEUS
                shares = np.mean(classes[nuclear] == POSITIVE), np.mean(truth[truth > 0] == 2)
                row(file.stem, finder, score(truth, nuclear).dice, *shares)

    def counts(self) -> None:
        heading("Image", "Finder", "Nuclei", "Density x 0.6", "Density x 1.5", "At 1 um")
        slide = np.moveaxis(tg.open(self.data / "slides/CMU-1-Small-Region.svs")[...], 0, -1)
        ki67 = read(self.files("ki67")[0])
        for name, rgb, mpp in (("CMU", slide, 0.499), ("Ki-67", ki67, 0.24)):
            for finder in (name for name in self.finders if name != "baseline"):
                _, usual = self.segment(rgb, finder, mpp)
                glass = np.array(usual["glass_color"])
                cases = [
                    (np.rint(glass * (rgb / glass) ** power).clip(0, 255).astype(np.uint8), mpp)
                    for power in (0.6, 1.5)
                ]
                factor = round(1 / mpp)
                cases.append((np.asarray(Image.fromarray(rgb).reduce(factor)), mpp * factor))
                counts = [self.segment(image, finder, size)[1]["nuclei"] for image, size in cases]
                changes = (f"{count / usual['nuclei'] - 1:+.1%}" for count in counts)
                row(name, finder, usual["nuclei"], *changes)

    def training(self) -> None:
        """Fine-tune on ten images of CoNSeP's tuning half, and score on its reported half."""
        from tilegraph.cli.train import TrainOptions
        from tilegraph.training.fine_tuning import fine_tune

        heading("Model", "Dice", "AJI", "Panoptic quality", "Error of the count")
        with tempfile.TemporaryDirectory() as name:
            images, labels, model = (Path(name, part) for part in ("images", "labels", "m.onnx"))
            images.mkdir()
            labels.mkdir()
            for file in self.files("consep", "tune")[:10]:
                shutil.copy(file, images)
                shutil.copy(labels_of(file), labels)
            start = time.process_time()
            fine_tune(images, labels, model, steps=TrainOptions().steps, mpp=MPP)
            minutes = (time.process_time() - start) / 60
            for title, chosen in (("Shipped", None), (f"After {minutes:.1f} CPU minutes", model)):
                reported = Evaluation(self.data, ["network"], "report", chosen)
                row(title, *reported.scores("consep", "network"))


if __name__ == "__main__":
    tables = ["objects", "ki67", "counts"]
    finders = ["network", "graph", "baseline"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*tables, "training"], default=tables)
    parser.add_argument("--finders", nargs="+", choices=finders, default=finders)
    parser.add_argument("--half", choices=HALVES, default="report")
    parser.add_argument("--model", type=Path)
    arguments = parser.parse_args()
    evaluation = Evaluation(arguments.data, arguments.finders, arguments.half, arguments.model)
    for table in arguments.only:
        getattr(evaluation, table)()
