"""chcda plot -export_file, and Results.plot, as PNG, PDF and SVG."""

from xml.etree import ElementTree

import numpy as np
from PIL import Image
from processes import assert_refused, many

import chcda


def test_each_kind_of_file_with_dense_maps_as_images(tmp_path):
    Image.fromarray(np.tile(np.arange(0, 256, 16, dtype="u1"), (16, 1))).save(start := tmp_path / "start.png")
    lines = {
        "twin": "twin -mesh_n 16 -epsilon 0.1 -sensors_grid 48 -ts_max_steps 1 -initial start.png -output out",
        "pdf": "plot out -export_file a.pdf",
        "not a kind of picture": "plot out -export_file a.tif",
        "cannot write": "plot out -export_file absent/a.png",
        "this run's -initial": "plot out -export_file start.png",
    }
    before, done = start.read_bytes(), many(lines, tmp_path)
    for words in list(lines)[2:]:
        assert_refused(done[words], words)
    assert start.read_bytes() == before and not (tmp_path / "out/summary.png").exists()
    chcda.open(tmp_path / "out").plot(tmp_path / "a.svg")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF") and b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    drawing = ElementTree.parse(tmp_path / "a.svg")
    # There are 2,304 sensors, and more triangles on each map.
    assert drawing.findall(".//{*}image") and len(list(drawing.iter())) < 2304
