"""What commit 3250741 offered still works, and what it saved still opens."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from surface import surface

import kopt_pyomo as kopt

HERE = Path(__file__).parent
SAVED = json.loads((HERE / "result.json").read_text("utf-8"))


def test_the_released_surface_stays():
    assert not set(json.loads((HERE / "surface.json").read_text("utf-8"))) - set(surface())


@pytest.mark.parametrize("form", ["json", "csv"])
def test_a_saved_result_opens_whole(form):
    if form == "json":
        net = kopt.load(HERE / "result.json")
        assert list(net.notes) == SAVED["notes"]
        for name, values in SAVED["limits"].items():
            stored = getattr(net.limits, name)
            assert np.where(np.isfinite(stored), stored, None).tolist() == values
    else:
        net = kopt.load(HERE / "result_edges.csv", nodes=HERE / "result_nodes.csv")
    report = kopt.analyze(net)
    assert (SAVED["format_version"], net.base_mva) == (1, SAVED["base_mva"])
    assert report.lambda2 == pytest.approx(SAVED["lambda2"], rel=1e-12)
    for table, name in ((report.nodes.reset_index(), "nodes"), (report.edges, "edges")):
        stored = pd.DataFrame(SAVED[name]).filter(regex="(?<!_initial)$")
        pd.testing.assert_frame_equal(table[stored.columns], stored, rtol=1e-9, check_dtype=False)


def test_the_imports_in_copies_of_the_paper_scripts_work(tmp_path):
    from kopt_pyomo.io import files, write_csv
    from kopt_pyomo.studies.parallel import map_points

    files.write_atomic(tmp_path / "a.png", b"picture")
    write_csv(tmp_path / "b.csv", pd.DataFrame({"value": [1.5]}))
    assert sorted(os.listdir(tmp_path)) == ["a.png", "b.csv"]
    assert (tmp_path / "b.csv").read_text() == "value\n1.5\n"
    attempts = map_points(lambda x: 1 / x, [2, 0], jobs=1, executor=None, progress=True)
    assert [(each.value, bool(each.error)) for each in attempts] == [(0.5, False), (None, True)]
