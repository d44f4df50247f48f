"""Meshes and point clouds, as PLY and OBJ, through trimesh."""

from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import write_whole

SUFFIXES = (".ply", ".obj")


def read_mesh(path: Path) -> Any:
    """A `Trimesh` or a `PointCloud`, with its vertices in the file's order."""
    try:
        import trimesh
    except ImportError as error:
        raise InputError(
            f"{path}: meshes need trimesh: install tilegraph's extra `mesh`"
        ) from error
    try:
        with path.open("rb") as file:
            options: dict[str, Any] = {
                "process": False,
                "maintain_order": True,
                "skip_materials": True,
                "group_material": False,
            }
            mesh: Any = trimesh.load(file, path.suffix[1:].lower(), **options)
    except Exception as error:  # trimesh raises whatever its parser meets
        raise InputError(f"{path}: cannot be read as a mesh: {error}") from error
    if len(getattr(mesh, "vertices", ())) < 2 or not np.isfinite(mesh.vertices).all():
        raise InputError(f"{path}: does not hold one mesh or point cloud")
    return mesh


def write_mesh(path: Path, mesh: Any) -> None:
    write_whole(path, mesh.export(file_type=path.suffix[1:].lower()))
