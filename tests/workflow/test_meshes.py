import numpy as np
import pytest
import trimesh
from numpy.testing import assert_array_equal

import tilegraph as tg
from tests.running import run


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
