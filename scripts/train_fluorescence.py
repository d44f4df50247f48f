"""Train the shipped fluorescence network from nothing, on one core. The same command resumes.

Usage: train_fluorescence.py DATA OUT.onnx

DATA holds nuclei/train/{dsb2018,embryos,tnbc}; nothing else is read. The recipe is
tilegraph/training/shipped_fluorescence.py, and docs/reference/model-card.md describes it.
"""

import sys
from pathlib import Path

import torch

from tilegraph.cli.console import watching
from tilegraph.training.shipped_fluorescence import train_shipped

if __name__ == "__main__":
    torch.set_num_threads(1)  # sums split among threads would follow their number
    with watching(quiet=False) as watch:
        train_shipped(Path(sys.argv[1], "nuclei/train"), Path(sys.argv[2]), watch=watch)
