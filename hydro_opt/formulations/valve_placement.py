"""The placement of valves as Pecci, Abraham and Stoianov (2017) state it, in their problem 1.

Heads are in metres. Flows are in litres a second, which keeps the solvers' numbers near 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats

LITRE = 1e-3
# A link's row and the valve's direction along it: 1 or -1.
Place = tuple[int, int]


@dataclass(frozen=True)
class DemandPeriods:
    """A network under several demands. Tables are by node or link, and then by time step.

    A link loses (`quadratic` |q| + `linear`) q. A node that is `fixed` has its `lowest` head.
    `count` of the `places` get a valve, among them one on each `pinned` link. The objective is the
    sum over the steps of `shares` times (`weights` @ heads + `constant`).
    """

    start: Indices
    end: Indices
    fixed: Flags
    demands: Floats
    lowest: Floats
    highest: Floats
    least_flow: Floats
    most_flow: Floats
    closed: Flags
    quadratic: Floats
    linear: Floats
    weights: Floats
    constant: Floats
    shares: Floats
    places: tuple[Place, ...]
    pinned: tuple[int, ...]
    count: int

    def loss(self, link: int, step: int, flow: Pyomo) -> Pyomo:
        """Return the quadratic head loss at a flow, which may be a variable."""
        return (self.quadratic.item(link, step) * abs(flow) + self.linear.item(link)) * flow


def network_model(data: DemandPeriods) -> Pyomo:
    """Return the flows q, heads h and valve losses eta, with equations 1b, 1g, 1h and 4.

    inflow = demand
    lowest <= h <= highest
    """
    model, steps = pyo.ConcreteModel(), range(len(data.shares))
    heads = {
        at: (data.lowest.item(at), data.highest.item(at)) for at in np.ndindex(data.lowest.shape)
    }
    model.head = variables(heads)
    model.flow = variables(
        {
            (link, step): (data.least_flow.item(link), data.most_flow.item(link))
            for link, step in np.argwhere(~data.closed).tolist()
        }
    )
    sited = sorted({link for link, _ in data.places})
    model.throttle = variables({(link, step): (None, None) for link in sited for step in steps})
    inflows: dict[tuple[int, int], Pyomo] = {}
    for (link, step), flow in model.flow.items():
        for node, sign in ((data.start.item(link), -1), (data.end.item(link), 1)):
            inflows[node, step] = inflows.get((node, step), 0) + sign * flow
    model.balance = constraints(
        {
            at: inflow == data.demands.item(at)
            for at, inflow in inflows.items()
            if not data.fixed[at[0]]
        }
    )
    model.pressure = pyo.Expression(
        expr=float(data.shares @ data.constant)
        + sum(data.shares.item(t) * data.weights.item(n) * h for (n, t), h in model.head.items())
    )
    model.objective = pyo.Objective(expr=model.pressure)
    for (node, step), head in model.head.items():
        if data.fixed[node]:
            head.fix(data.lowest.item(node, step))
    return model


def spent_head(model: Pyomo, data: DemandPeriods, link: int, step: int) -> Pyomo:
    """Return the fall in head along a link, less what its valve takes out."""
    fall = model.head[data.start.item(link), step] - model.head[data.end.item(link), step]
    return fall - model.throttle[link, step] if (link, step) in model.throttle else fall


def energy(model: Pyomo, data: DemandPeriods) -> None:
    """Lose head along each open link (equation 1a).

    (a |q| + b) q - (h[start] - h[end]) + eta = 0
    """
    model.energy = constraints(
        {
            (k, t): data.loss(k, t, q) - spent_head(model, data, k, t) == 0
            for (k, t), q in model.flow.items()
        }
    )


def free_valves(model: Pyomo, data: DemandPeriods) -> None:
    """Choose the valves v, each of which takes out head along its flow (1c to 1f, 1i to 1k).

    -N[-] v[-] <= eta <= N[+] v[+]
    -qmax (1 - v[+]) <= q <= qmax (1 - v[-])
    v[+] + v[-] <= 1,    sum of v = count
    """
    model.valve = binaries(data.places)

    def valve(link: int, sign: int) -> Pyomo:
        return model.valve[link, sign] if (link, sign) in model.valve else 0  # noqa: SIM401

    sides = [(link, step, sign) for link, step in model.throttle for sign in (1, -1)]
    model.throttled = constraints(
        {
            (k, t, sign): sign * model.throttle[k, t]
            <= _most_loss(data, k, t, sign) * valve(k, sign)
            for k, t, sign in sides
        }
    )
    model.one_way = constraints(
        {
            (k, t, sign): -sign * model.flow[k, t] <= data.most_flow.item(k) * (1 - valve(k, sign))
            for k, t, sign in sides
        }
    )
    on_link = {link: valve(link, 1) + valve(link, -1) for link, _ in data.places}
    model.single = constraints(
        {link: on == 1 if link in data.pinned else on <= 1 for link, on in on_link.items()}
    )
    model.total = pyo.Constraint(expr=sum(on_link.values()) == data.count)


def given_valves(model: Pyomo, data: DemandPeriods, signs: Mapping[int, int]) -> None:
    """Put valves on some links. What `free_valves` says of them becomes plain bounds."""
    for (link, step), throttle in model.throttle.items():
        if link not in signs:
            throttle.fix(0.0)
            continue
        throttle.bounds = sorted((0.0, signs[link] * _most_loss(data, link, step, signs[link])))
        model.flow[link, step].bounds = sorted((0.0, signs[link] * data.most_flow.item(link)))


def _most_loss(data: DemandPeriods, link: int, step: int, sign: int) -> float:
    upstream, downstream = (data.start[link], data.end[link])[::sign]
    return max(0.0, float(data.highest[upstream, step] - data.lowest[downstream, step]))
