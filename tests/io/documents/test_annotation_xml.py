import math

import pytest
import shapely

from tests.io.formats.instruments import expected
from tilegraph.errors import InputError
from tilegraph.io.documents import annotation_xml
from tilegraph.io.documents.annotations import is_annotations, read_annotations


def region(kind, *points, tag="Vertex", more=""):
    vertices = "".join(f'<{tag} X="{x}" Y="{y}"/>' for x, y in points)
    return f'<Region Type="{kind}" {more}><Vertices>{vertices}</Vertices></Region>'


def layer(attributes, *regions):
    return f"<Annotation {attributes}><Regions>{''.join(regions)}</Regions></Annotation>"


def square(low, high):
    return (low, low), (high, low), (high, high), (low, high)


def read(tmp_path, xml, encoding="utf-8"):
    path = tmp_path / "marks.dat"
    path.write_text(xml, encoding)
    assert is_annotations(path)
    return read_annotations(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850"])
def test_imagescope_shapes_names_and_holes(tmp_path, encoding):
    tumour = layer(
        'Id="1" Name="Tumör" LineColor="255"',
        region(1, *square(0, 100), more='Text="left"'),
        region(0, *square(10, 60), more='NegativeROA="1"'),
        region(0, *square(20, 30), more='Text="island"'),
        region(4, (0, 0), (500, 500)),
    )
    unnamed = layer('Id="7" Name=""', region(2, (10, 10), ("50,0", 30)))
    xml = (
        f'\n<?xml version="1.0" encoding="{encoding}"?><Annotations>{tumour}{unnamed}</Annotations>'
    )
    left, island, ellipse = read(tmp_path, xml, encoding)
    assert (left.class_name, left.title, left.color) == ("Tumör", "left", (255, 0, 0))
    assert (left.geometry.area, island.geometry.area) == (7500, 100)
    assert ellipse.class_name == "Id 7"
    assert ellipse.geometry.area == pytest.approx(math.pi * 200, rel=1e-4)


def test_halo_rectangles_pins_and_open_lines(tmp_path):
    regions = (
        region("Rectangle", (30, 20), (0, 0), tag="V"),
        region("Pin", (5, 5), tag="V"),
        region("Polygon", *square(0, 10), tag="V", more='HasEndcaps="1"'),
    )
    box, pin, line = read(tmp_path, f"<Annotations>{layer('', *regions)}</Annotations>")
    assert (box.geometry.area, pin.geometry, line.geometry.length) == (600, shapely.Point(5, 5), 30)


def test_asap_groups_and_the_order_of_vertices(tmp_path):
    corners = zip((0, 1, 3, 2), ((0, 0), (4, 0), (0, 4), (4, 4)), strict=True)
    points = "".join(f'<Coordinate Order="{k}" X="{x}" Y="{y}"/>' for k, (x, y) in corners)
    marks = "".join(
        f'<Annotation Name="n" Type="{kind}" PartOfGroup="{group}">'
        f"<Coordinates>{points}</Coordinates></Annotation>"
        for kind, group in (("Polygon", "tumour"), ("PointSet", "None"), ("Measurement", "None"))
    )
    groups = '<AnnotationGroups><Group Name="tumour" Color="#00ff00"/></AnnotationGroups>'
    xml = f"<ASAP_Annotations><Annotations>{marks}</Annotations>{groups}</ASAP_Annotations>"
    area, dots = read(tmp_path, xml)
    assert (area.name, area.title, area.color, area.geometry.area) == (
        "tumour",
        "n",
        (0, 255, 0),
        16,
    )
    assert (dots.class_name, dots.geometry.geom_type) == (None, "MultiPoint")


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY e "x">]><Annotations>&e;</Annotations>', "DOCTYPE"),
        ("<Annotations><Annotation>", "truncated"),
        ("<svg/>", "its root is <svg>"),
        ("<Annotations/>", "holds no annotation"),
        (f"<Annotations>{layer('', region(0, (0, 'nan')))}</Annotations>", "not a number"),
        (f"<Annotations>{layer('', region(0, (0, 1e99)))}</Annotations>", "not a number"),
        ("<Annotations>" + "<a/>" * 100 + "</Annotations>", "the limit is 50 XML tags"),
    ],
)
def test_refusals_name_the_file(tmp_path, monkeypatch, xml, cause):
    monkeypatch.setattr(annotation_xml, "MAX_TAGS", 50)
    with pytest.raises(InputError, match=rf"marks\.dat: .*{cause}"):
        read(tmp_path, xml)


def test_real_files_have_the_areas_that_another_reader_gave(data):
    known = {name: facts["areas"] for name, facts in expected(data).items() if "areas" in facts}
    assert len(known) == 4
    for name, areas in known.items():
        annotations = read_annotations(data / "microscopes" / name)
        found = {
            key: shapely.union_all([a.geometry for a in annotations if a.name == key]).area
            for key in areas
        }
        assert found == pytest.approx(areas, rel=1e-5), name
