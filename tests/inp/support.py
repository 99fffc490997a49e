"""Small models, problems, and runs of EPANET that use nothing of the code under test."""

import contextlib
import ctypes
import struct
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine, load
from hydro_opt.epanet.project import Project
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Billing, Prices
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import Problem

CASES = Path(__file__).parents[1] / "data" / "inp_cases"
FAULTS = CASES.parent / "faults"
BASE = (CASES / "base.inp").read_text()
OLD_CONTROLS = "LINK P1 CLOSED AT TIME 7\nLINK P1 OPEN AT TIME 20\n"
NIGHT = Schedule(("P1",), (Run("P1", 0, 3900), Run("P1", 20 * HOUR, DAY)))
DAY_RATE = Prices((0, 7 * HOUR, 22 * HOUR), (0.08, 0.21, 0.08))


def changed(*pairs, text=BASE):
    """Return a model's text with each (old, new) pair replaced."""
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


def extended(sections, text=BASE):
    return changed(("[END]", f"{sections}\n[END]"), text=text)


TWO_PUMPS = changed(("P1 R1 J1 HEAD HC\n", "P1 R1 J1 HEAD HC\nP2 R1 J1 HEAD HC\n"))


def problem_for(model, prices=None, links=("P1",), duration=DAY, meters=()):
    """Return a problem in which the pumps in `prices` have a tariff."""
    billing = Billing(prices or {}, "tariff" if prices else "model", tuple(prices or ()), meters)
    return Problem(model.network, duration, 300, tuple(map(Decision, links)), {}, {}, {}, billing)


@dataclass
class Steps:
    """Results by step and element, in the model's units."""

    times: np.ndarray
    heads: np.ndarray
    demands: np.ndarray
    flows: np.ndarray
    power: np.ndarray

    def cost(self, link, prices):
        hours = np.diff(self.times) / HOUR
        return float(np.sum(prices.at(self.times[:-1]) * self.power[:-1, link] * hours))

    def equals(self, other):
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))


def run(inp, engine=Engine.SEARCH, prepare=None):
    """Step through a model. `prepare` may first change the open project."""
    with Project(inp.encode() if isinstance(inp, str) else inp, engine) as project:
        if prepare:
            prepare(project)
        nodes = range(1, project.integer("getcount", codes.NODECOUNT) + 1)
        links = range(1, project.integer("getcount", codes.LINKCOUNT) + 1)
        project.call("initH", codes.RESET_FLOWS)
        rows = []
        while True:
            time = project.seconds("runH")
            at_nodes = (
                [project.real("getnodevalue", node, code) for node in nodes]
                for code in (codes.HEAD, codes.DEMAND)
            )
            at_links = (
                [project.real("getlinkvalue", link, code) for link in links]
                for code in (codes.FLOW, codes.ENERGY)
            )
            rows.append((time, *at_nodes, *at_links))
            if not project.seconds("nextH"):
                return Steps(*map(np.array, zip(*rows, strict=True)))


def energy_report(inp, engine=Engine.SEARCH):
    """Return each pump's cost per day and the demand charge, from EPANET's own output file."""
    library, handle = load(engine), ctypes.c_void_p()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("in").write_bytes(inp)
        library.EN_createproject(ctypes.byref(handle))
        code = library.EN_runproject(handle, b"in", b"report", b"out", None)
        library.EN_deleteproject(handle)
        assert code <= codes.LAST_WARNING
        output = Path("out").read_bytes()
    nodes, tanks, links, pumps = struct.unpack_from("4i", output, 8)
    start = 884 + 36 * nodes + 52 * links + 8 * tanks
    *records, charge = struct.unpack_from("i6f" * pumps + "f", output, start)
    return records[6::7], charge


def in_force(inp):
    """Return a text's lines without comments."""
    lines = (line.partition(b";")[0].strip() for line in inp.splitlines())
    return [line.decode() for line in lines if line]


def without_our_changes(inp):
    """Undo a patch by its marks alone."""
    lines = inp.splitlines(keepends=True)
    kept = (line for line in lines if not line.rstrip().endswith(b"(hydro-opt)"))
    return b"".join(line.removeprefix(b";(hydro-opt removed) ") for line in kept)
