"""Train the shipped nucleus network from nothing, on one core. The same command again resumes.

Usage: train_nuclei.py DATA OUT.onnx [--steps N]

DATA holds nuclei/train/{tnbc,nuinsseg,dsb2018}, each with images/ and labels/; nothing else is read.
The recipe is tilegraph/training/shipped.py, and docs/reference/model-card.md describes it.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from tilegraph.cli.console import watching
from tilegraph.engine.cluster.resources import keep_freed_memory
from tilegraph.training.shipped import SCHEDULE, train_shipped

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=SCHEDULE.steps)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums split among threads would follow their number
    keep_freed_memory()
    with watching(quiet=False) as watch:
        schedule = replace(SCHEDULE, steps=arguments.steps)
        train_shipped(arguments.data / "nuclei/train", arguments.out, schedule, watch)
