import tomllib

import pytest

from hydro_opt.errors import InputError
from hydro_opt.scheduling.convex.recognition import LinksInSeries, recognise
from tests.convex.support import VALVES, exact_system, problem_of, tree

BARE = {"V2 A2 B2 150 FCV 6 2": "", "L2 F A2 1200 150 120": "L2 F A2 9 150 120;X A2 B2 9 150 120"}
ONE_VALVE = {"links": {"id": {"V1": VALVES["V1"]}}}
# The changes to the text, the added lines, the study's tables, and what is said.
BREAKS = [
    ({}, {"pipes": "X A1 A2 99 100 120"}, {}, "pipe X closes a loop"),
    ({}, {"pipes": "X C1 C2 99 100 120"}, {}, "tanks T1 and T2 are joined"),
    ({}, {"reservoirs": "W 60", "pipes": "X W F 9 99 120"}, {}, "reservoir W is a second one"),
    ({}, {"pipes": "X R F 99 100 120 0 CV"}, {}, "tank T1 from reservoir R without a pump"),
    ({"F 10": "F 10 1"}, {}, {}, "junction F has a demand"),
    ({"B1 30": "B1 30 1"}, {}, {}, "junction B1 has a demand"),
    (BARE, {}, ONE_VALVE, "tank T2 has no flow-control valve"),
    ({"V1 A1 B1": "V1 B1 A1"}, {}, {}, "valve V1 points against the flow"),
    ({"M S F 1500 250 120": "M F S 1500 250 120 0 CV"}, {}, {}, "pipe M points against the flow"),
    ({"M S F": "M S Y"}, {"junctions": "Y 0", "valves": "X Y F 200 PRV 60"}, {}, "X regulates"),
    ({}, {"controls": "LINK L1 CLOSED AT TIME 3"}, {}, "pipe L1 is switched"),
    ({}, {"controls": "LINK D1 CLOSED AT TIME 3"}, {}, "pipe D1 has controls"),
    ({}, {"junctions": "Y 0 1", "pumps": "P3 C1 Y HEAD H"}, {}, "pump P3 does not lift"),
    ({"P2 R S": "P2 R Y"}, {"junctions": "Y 0"}, {}, "pump P2 does not deliver into the same"),
    ({"P2 R S": "P2 R A2"}, {}, {}, "branch to tank T2 leaves from between the pumps"),
    ({}, {"tanks": "T3 9 1 0 4 9 0", "pipes": "X B1 T3 9 99 120"}, {}, "V1 serves more than one"),
    ({}, {"tanks": "T3 9 1 0 4 9 0", "pipes": "X C1 T3 9 99 120"}, {}, "tank T3 is not filled"),
    ({"P2 R S HEAD H": "P2 R S POWER 9"}, {}, {}, "pump P2 has a constant power"),
    ({"T1 50": "T1 85"}, {}, {}, "pump P1 cannot lift water"),
    ({"4 9 0": "4 9 0 W"}, {"curves": "W 0 0;W 2 50;W 4 300"}, {}, "tank T1 has a volume curve"),
    ({}, {}, {"pumps": {"speed": [0.8, 1]}}, "pump P1 has a range of speeds"),
    ({}, {}, {"pumps": {"id": {"P2": {"scheduled": False}}}}, "pump P2 is not scheduled"),
    ({}, {}, {"pressure": {"id": {"F": {"max": 70}}}}, "junction F has a limit on pressure"),
    ({}, {}, {"pressure": {"id": {"B1": {"min": 5}}}}, "junction B1 has a limit on pressure"),
    ({}, {}, {"deliveries": {"id": {"C1": {"price": 1}}}}, "water is traded at C1"),
    ({}, {}, {"links": {"id": VALVES | {"D1": {"scheduled": True}}}}, "pipe D1 is scheduled"),
]


@pytest.mark.parametrize(("changes", "added", "tables", "said"), BREAKS, ids=[b[3] for b in BREAKS])
def test_what_breaks_the_class_is_named(tmp_path, changes, added, tables, said):
    problem = problem_of(tree(tmp_path, changes, **added), **tables)
    with pytest.raises(InputError, match=said):
        exact_system(problem)


def test_the_lines_that_are_asked_for_schedule_the_valves(tmp_path):
    path = tree(tmp_path)
    with pytest.raises(InputError) as refusal:
        recognise(problem_of(path, links={"id": {"V2": {"scheduled": True}}}))
    lines = tomllib.loads("[links.id]" + str(refusal.value).split("[links.id]")[1])
    assert [keys["setting"] for keys in lines["links"]["id"].values()] == [[0, 9], [0, 6]]
    assert len(recognise(problem_of(path, **lines)).inlets) == 2


def test_connectors_stubs_closed_pipes_and_loops_behind_a_tank_do_no_harm(tmp_path):
    path = tree(
        tmp_path,
        {"P1 R S": "P1 I O", "P2 R S": "P2 I S", "L1 F A1": "L1 A1 F"},
        junctions="I 0;O 0;Stub 0;C3 0 1",
        pipes="In R I 9 300 120;Out O S 9 150 120 0 CV;X F Stub 9 99 120;"
        "Shut A1 A2 9 99 120 0 CLOSED;Y C1 C3 99 99 120;Z C3 T1 99 99 120",
    )
    found = recognise(problem_of(path))
    assert (found.station, found.suction) == ("S", ("In",))
    assert found.pumps == {"P1": ("Out",), "P2": ()}
    assert found.mains == (LinksInSeries("S", "F", ("M",)),)
    assert found.inlets[0] == LinksInSeries("F", "T1", ("L1", "V1", "K1"))
    assert found.consumers == {"T1": ("C1", "C3"), "T2": ("C2",)}
