"""Models as text, and what live EPANET makes of them, in SI."""

import re

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.network_reader import read_network
from hydro_opt.files.catalogue import locate
from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import conditions_at
from tests.inp.support import run

HEAD_TOLERANCE = 0.01
FLOW_SHARE = 0.001
FLOW_FLOOR = 1e-6


class NoReferenceError(Exception):
    """EPANET did not converge."""


def model(**sections):
    """Return a model in litres per second. Semicolons part a section's lines."""
    sections["options"] = "UNITS LPS;" + sections.get("options", "")
    order = ["junctions", "reservoirs", "tanks", "pipes", "pumps", "valves"]
    names = [name for name in order if name in sections] + sorted(sections.keys() - order)
    text = "".join(f"[{name.upper()}];{sections[name]};" for name in names)
    return text.replace(";", "\n") + "[END]\n"


def without_controls(text):
    return re.sub(r"(?ims)^\s*\[(CONTROLS|RULES)\].*?(?=^\s*\[)", "", text)


def catalogued(name):
    """Return a network's text without its controls and rules."""
    return without_controls(locate(name).path.read_text(encoding="latin-1"))


def network_of(text):
    return read_network(text.encode(), "utf-8")


def epanet(text, network, duration=0):
    """Return the times, heads and flows of a tightly converged run."""

    def prepare(project):
        call = project.call

        def checked(function, *arguments):
            code = call(function, *arguments)
            if code in (codes.NOT_CONVERGED, codes.UNSTABLE):
                raise NoReferenceError
            return code

        project.call = checked
        project.call("setoption", codes.ACCURACY, 1e-6)
        project.call("setoption", codes.TRIALS, 500.0)
        project.set_time(codes.DURATION, duration)

    steps = run(text, prepare=prepare)
    units = network.units
    return steps.times, steps.heads * units.length.size, steps.flows * units.flow.size


def solved(text, commands=None):
    network = network_of(text)
    state = GradientSolver(network).solve(conditions_at(network, 0, commands=commands))
    assert state.converged
    return network, state


def assert_close(state, heads, flows):
    np.testing.assert_allclose(state.heads, heads, rtol=0, atol=HEAD_TOLERANCE)
    np.testing.assert_allclose(state.flows, flows, rtol=FLOW_SHARE, atol=FLOW_FLOOR)


def assert_as_epanet(text):
    """Compare the first solve with EPANET's, and return the network and our state."""
    network, state = solved(text)
    _, heads, flows = epanet(text, network)
    assert_close(state, heads[0], flows[0])
    return network, state
