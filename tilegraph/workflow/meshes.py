"""`denoise` and `enhance` on a mesh or a point cloud, in memory.

The signal is position; in a coloured point cloud it is colour.
"""

from pathlib import Path
from typing import Any

import numpy as np

from tilegraph import graphs, solvers
from tilegraph.errors import InputError
from tilegraph.io.formats.mesh import SUFFIXES, read_mesh, write_mesh
from tilegraph.workflow.checking import flag
from tilegraph.workflow.recipe import Recipe

_NEIGHBOURS = 8
_PARAMETERS = {"sigma", "p", "lam", "iterations", "isotropic", "mu", "coarse", "middle", "fine"}


def process_mesh(recipe: Recipe, source: Path, out: Path) -> dict[str, Any]:
    if out.suffix.lower() not in SUFFIXES or any(
        s.use not in ("denoise", "enhance") for s in recipe.stages
    ):
        raise InputError(f"{source}: a mesh goes through `denoise` or `enhance`, to .ply or .obj")
    for stage in recipe.stages:
        if unused := sorted(stage.params.model_fields_set - _PARAMETERS):
            raise InputError(f"{source}: {flag(unused[0])} does not apply to a mesh")
    mesh = read_mesh(source)
    points, faces = np.array(mesh.vertices), getattr(mesh, "faces", None)
    coloured = faces is None and len(mesh.colors) > 0
    graph = (
        graphs.knn(points, _NEIGHBOURS, weight="constant")
        if faces is None
        else graphs.from_faces(faces, len(points))
    )
    values = np.array(mesh.colors[:, :3], float) if coloured else points
    centre = values.mean(0)  # float32 would lose the detail of a mesh far from the origin
    signal = graph.planes(values - centre)
    # The typical step from a vertex to the mean of its neighbours: mostly noise, and some curvature.
    roughness = (
        float(np.median(np.linalg.norm(signal - graph.average(signal), axis=0))) / np.sqrt(3) or 1
    )
    result = values - centre
    for stage in recipe.stages:
        params: Any = stage.params
        if stage.use == "enhance":
            result = solvers.enhance(
                result, graph, mu=4 * params.mu * roughness, gains=params.gains
            )
        elif params.sigma != 0:
            p, sigma = params.p or (1 if coloured else 2), params.sigma or roughness
            lam = (
                (1.5 if coloured else 12) * sigma ** (p - 2 if p < np.inf else 0)
                if params.lam is None
                else params.lam
            )
            options = {
                "iterations": params.iterations or 20,
                "isotropic": params.isotropic,
                "epsilon": sigma / 10,
            }
            result = solvers.regularize(result, graph, p=p, lam=lam, **options)
    if coloured:
        mesh.colors = np.hstack([np.rint(result + centre).clip(0, 255), mesh.colors[:, 3:]]).astype(
            np.uint8
        )
    else:
        mesh.vertices = result + centre
    write_mesh(out, mesh)
    return {"vertices": len(points), "signal": "colour" if coloured else "position", "warnings": []}
