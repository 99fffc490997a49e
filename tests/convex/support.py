"""A tiny tree, and the method run on it in this process."""

from contextlib import contextmanager

import hydro_opt as ho
from hydro_opt.files.study_file import load_problem
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.system import period_edges
from hydro_opt.scheduling.convex import approximation
from hydro_opt.scheduling.convex.recognition import compacted, recognise
from hydro_opt.scheduling.options import ConvexOptions
from tests.flow.support import case_of, run_here
from tests.hydraulics.support import model, network_of

# Litres per second. The pumps are alike, and the first four hours are the cheap ones.
TREE = {
    "junctions": "S 0;F 10;A1 30;B1 30;C1 10 9 USE;A2 20;B2 20;C2 5 6 USE",
    "reservoirs": "R 0",
    "tanks": "T1 50 1.5 0 4 9 0;T2 42 1.5 0 4 8 0",
    "pipes": "M S F 1500 250 120;L1 F A1 900 200 120;L2 F A2 1200 150 120;"
    "K1 B1 T1 20 200 120;K2 B2 T2 20 150 120 0 CV;D1 T1 C1 200 200 120;D2 T2 C2 200 200 120",
    "pumps": "P1 R S HEAD H;P2 R S HEAD H",
    "valves": "V1 A1 B1 200 FCV 9 2;V2 A2 B2 150 FCV 6 2",
    "curves": "H 0 80;H 15 65;H 30 20;G 0 90;G 25 66;G 45 12.24;"
    "E 4 32;E 8 55;E 12 69;E 16 75;E 20 71;E 25 54;E 30 22;"
    "U 6 30;U 13 56;U 20 72;U 26 76;U 33 67;U 40 42",
    "patterns": "USE 0.6 1.4;PRICE 0.1 0.2",
    "energy": "GLOBAL PRICE 1;GLOBAL PATTERN PRICE;PUMP P1 EFFIC E;PUMP P2 EFFIC E",
    "times": "DURATION 8;HYDRAULIC TIMESTEP 0:20;PATTERN TIMESTEP 4:00",
}
UNLIKE = {"P2 R S HEAD H": "P2 R S HEAD G", "P2 EFFIC E": "P2 EFFIC U"}
VALVES = {name: {"scheduled": True, "setting": [0, 35]} for name in ("V1", "V2")}


def tree(folder, changes=None, **added):
    """Write the tree, with some text replaced and some lines added to its sections."""
    sections = {name: f"{TREE.get(name, '')};{added.get(name, '')}" for name in (*TREE, *added)}
    for old, new in (changes or {}).items():
        assert any(old in text for text in sections.values())
        sections = {name: text.replace(old, new) for name, text in sections.items()}
    (path := folder / "tree.inp").write_text(model(**sections))
    return path


def study(**tables):
    return {"horizon": {"duration": "8h"}, "links": {"id": VALVES}} | tables


@contextmanager
def case(path, state=None, **tables):
    with case_of(path, state, **study(**tables)) as made:
        yield made


def problem_of(path, **tables):
    return load_problem(network_of(path.read_text()), ho.Study(**study(**tables)), None).problem


def exact_system(problem):
    found = recognise(problem)
    system = system_of(problem, period_edges(problem), "convex")
    return approximation.in_working_range(compacted(system, found), ConvexOptions().min_flow)


def run_convex(made, deadline=None, solver=None, **options):
    return run_here("convex", made, solver, None, deadline, **options)
