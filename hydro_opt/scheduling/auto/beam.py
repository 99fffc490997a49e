"""Dynamic programming over tank levels, period by period, for networks with few decisions.

A node is a state of the network that EPANET has reached. A label is one way to have reached it,
with the starts that each link has used. Of the labels with the same starts and nearly the same
levels only the cheapest lives on, its stored water counted at the start's marginal values.
"""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from hydro_opt.epanet.stepping import Floats, Integers
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.auto import scoring
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.plan import CLOSED, Plan, tidy
from hydro_opt.scheduling.auto.start.relaxation import Shares

_MOST_DECISIONS, _MOST_COMBINATIONS = 6, 16
_PLANS = 8
_NODES_AT_ONCE = 2000
# A link's code holds whether it is open, whether it must be open at the end because it began open
# without a start, and its starts today.
_OPEN, _MUST_END_OPEN, _START = 1, 2, 4


@dataclass(frozen=True)
class _Labels:
    nodes: Integers
    codes: Integers
    fees: Floats  # the cost of the starts so far
    parents: Integers

    def __getitem__(self, kept: Integers) -> "_Labels":
        return _Labels(self.nodes[kept], self.codes[kept], self.fees[kept], self.parents[kept])


def suits_beam(bench: Bench) -> bool:
    """Whether there are few enough combinations, of few enough links, to try them all."""
    combinations = prod(len(twins) + 1 for twins in bench.layout.twins)
    fixed = all(switch.range is None for switch in bench.switches)
    return fixed and len(bench.switches) <= _MOST_DECISIONS and combinations <= _MOST_COMBINATIONS


def beam_search(bench: Bench, shares: Shares, width: int) -> list[Plan]:
    """Return the best plans found with about `width` nodes alive in each period."""
    shortest = max(HOUR, *(max(switch.min_on, switch.min_off) for switch in bench.switches))
    length = -(-shortest // bench.grid) * bench.grid
    edges = [*range(0, max(1, bench.duration - length + 1), length), bench.duration]
    rows, scores = bench.origin[None], np.zeros((1, scoring.FIRST_PEAK + len(bench.caps)))
    zero = np.zeros(1, dtype=np.int64)
    history = [_Labels(zero, np.zeros((1, len(bench.switches)), dtype=np.int64), np.zeros(1), zero)]
    for period, (start, end) in enumerate(zip(edges, edges[1:], strict=False)):
        new_day = period > 0 and start // DAY > edges[period - 1] // DAY
        labels = _extend(bench, history[-1], start, end, new_day)
        if not len(labels.nodes):
            return []
        labels, rows, scores = _simulate(bench, labels, rows, scores, end)
        volumes = rows[:, bench.columns.volumes]
        merits = scores[:, scoring.ENERGY_COST] + 10 * bench.penalty * scores[:, scoring.SHORTFALL]
        for meter, peaks in zip(
            bench.problem.billing.meters, scores[:, scoring.FIRST_PEAK :].T, strict=True
        ):
            merits += meter.demand_charge * np.maximum(0.0, peaks - meter.peak_so_far)
        if end < bench.duration:
            merits -= volumes @ shares.water_values[np.searchsorted(shares.edges, end) - 1]
        merits = merits[labels.nodes] + labels.fees
        missed = scores[labels.nodes, scoring.SHORTFALL] > 0
        alive = np.flatnonzero(~missed) if not missed.all() else np.arange(len(missed))
        alive = alive[np.argsort(merits[alive], kind="stable")]
        if end < bench.duration:
            alive = alive[_thin(bench, labels[alive], volumes, width)]
        history.append(labels[alive])
    _, firsts = np.unique(history[-1].nodes, return_index=True)
    return [
        _trace_back(bench, history, edges, label) for label in np.sort(firsts)[:_PLANS].tolist()
    ]


def _extend(bench: Bench, labels: _Labels, start: int, end: int, new_day: bool) -> _Labels:
    """Follow each label with every choice of open links that its starts still allow."""
    switches = bench.switches
    states = (0, _OPEN, _OPEN | _MUST_END_OPEN) if start == 0 else (0, _OPEN)
    choices = np.array(
        list(product(*(states if s.available(start, end) else (0,) for s in switches)))
    )
    before = (labels.codes % _START if new_day else labels.codes)[:, None]
    begins = (choices == _OPEN) & (before & _OPEN == 0)
    codes = (before & ~_OPEN | choices) + _START * begins
    allowed = codes // _START <= [switch.max_starts for switch in switches]
    # A link that must end open, and is closed, needs a start in hand.
    owed = codes & (_OPEN | _MUST_END_OPEN) == _MUST_END_OPEN
    if end == bench.duration:
        allowed &= ~owed
    elif start // DAY == (bench.duration - 1) // DAY:
        allowed &= codes // _START + owed <= [switch.max_starts for switch in switches]
    parents, chosen = np.nonzero(allowed.all(-1))
    fees = labels.fees[parents] + begins[parents, chosen] @ [
        switch.start_cost for switch in switches
    ]
    return _Labels(labels.nodes[parents], codes[parents, chosen], fees, parents)


def _canonical(bench: Bench, codes: Integers) -> Integers:
    """Return one number for each row of codes, the same whichever twin has which."""
    ordered = np.hstack([np.sort(codes[:, twins], axis=1) for twins in bench.layout.twins])
    return _numbered(ordered)


def _numbered(table: Integers) -> Integers:
    numbers = np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        numbers = numbers * 1_000_003 + column  # wraps round; a rare clash only loses one label
    return numbers


def _simulate(
    bench: Bench, labels: _Labels, rows: Floats, scores: Floats, end: int
) -> tuple[_Labels, Floats, Floats]:
    """Run each distinct pair of a node and a combination through the period, making new nodes."""
    open_ = labels.codes & _OPEN
    # Like combinations come together, so that each solve starts from flows near its own.
    combinations = np.unique(_canonical(bench, open_), return_inverse=True)[1]
    _, firsts, nodes = np.unique(
        combinations * len(rows) + labels.nodes, return_index=True, return_inverse=True
    )
    starts, before = rows[labels.nodes[firsts]], scores[labels.nodes[firsts]]
    for decision, switch in enumerate(bench.switches):
        bench.put(starts, decision, np.where(open_[firsts, decision], switch.on, CLOSED))
    most_rows = (
        int(end - starts[0, 0]) // bench.simulator.hydraulic_step + 12 + 4 * len(bench.capacities)
    )
    for first in range(0, len(starts), _NODES_AT_ONCE):
        part = slice(first, first + _NODES_AT_ONCE)
        steps, ends = bench.simulator.advance(starts[part], end, most_rows)
        added = bench.score(steps, ends)
        before[part, : scoring.FIRST_PEAK] += added[:, : scoring.FIRST_PEAK]
        peaks = before[part, scoring.FIRST_PEAK :]
        np.maximum(peaks, added[:, scoring.FIRST_PEAK :], out=peaks)
        starts[part] = np.nan_to_num(steps[ends - 1])
        bench.pause()
    starts[:, 0] = end
    return _Labels(nodes, labels.codes, labels.fees, labels.parents), starts, before


def _thin(bench: Bench, labels: _Labels, volumes: Floats, width: int) -> Integers:
    """Keep, of labels in order of merit, the first in each cell of the finest grid that fits."""
    codes = _canonical(bench, labels.codes)
    fill = (volumes - bench.empty) / bench.capacities
    cells = float(width)
    while True:
        places = _numbered((fill * cells).astype(np.int64))[labels.nodes]
        kept = np.sort(np.unique(codes * 8_191 + places * 1_000_000_007, return_index=True)[1])
        count = len(np.unique(labels.nodes[kept]))
        if count <= width:
            return kept
        if cells <= 3:
            # Even the coarsest grid has too many: take turns among the patterns of starts.
            order = np.argsort(codes[kept], kind="stable")
            turns = np.empty(len(kept), dtype=np.int64)
            turns[order] = np.arange(len(kept)) - codes[kept][order].searchsorted(
                codes[kept][order]
            )
            return np.sort(kept[np.argsort(turns, kind="stable")[: 3 * width]])
        cells *= min(0.8, max(0.25, width / count))


def _trace_back(bench: Bench, history: list[_Labels], edges: list[int], label: int) -> Plan:
    periods = []
    for labels in history[:0:-1]:
        periods.append((labels.codes[label] & _OPEN).tolist())
        label = int(labels.parents[label])
    return tuple(
        tidy(
            (time, switch.on if open_[n] else CLOSED)
            for time, open_ in zip(edges, periods[::-1], strict=False)
        )
        for n, switch in enumerate(bench.switches)
    )
