"""Set-points are read back whatever their links and tanks are named, and under a row of units."""

from dataclasses import replace

import pandas as pd
import pytest

from hydro_opt.files.set_points_file import read_set_points, set_point_rows, write_set_points
from hydro_opt.network.graph import Pipe
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from tests.readers.test_schedule_words import ODD_NAMES
from tests.study.support import pump, saved, town


@pytest.mark.parametrize("names", [*ODD_NAMES, "source notes", "bypass level"])
def test_any_names(tmp_path, names):
    for link, other in (names.split(" "), names.split(" ")[::-1]):
        network = town([pump(link), Pipe(other, "R", "J1", 1.0, 0.3, 100.0)])
        nodes = (replace(node, id=other) if node.id == "T1" else node for node in network.nodes)
        network = replace(network, nodes=tuple(nodes))
        bands = TriggerBand(0, 2.0, 3.0, None), TriggerBand(7200, None, None, None)
        ours = SetPoints((LevelTrigger(link, other, bands),), ((other, link),))
        assert read_set_points(saved(tmp_path, write_set_points(ours, network)), network) == ours
        assert read_set_points(pd.DataFrame(set_point_rows(ours, network)), network) == ours


@pytest.mark.parametrize("units", ["-,-,hh:mm,cm,cm", "id,id,24h,[cm],[cm]", "Unit,,hh:mm,cm,cm"])
def test_a_row_of_units(tmp_path, units):
    path = saved(tmp_path, f"link,tank,from,on_level,off_level\n{units}\nP1,T1,0:00,200,300")
    (band,) = read_set_points(path, town()).triggers[0].tables["all"]
    assert (band.on, band.off) == pytest.approx((2, 3))
