"""A plain CMA-ES on level set-points: an on and an off level for each link in each fixed band.

It runs the bare toolkit in a Python loop, on five days whose demand is from 0.9 to 1.11 times the
model's, and begins with high levels where power is cheap and low ones where it is dear.
"""

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from cmaes import CMA
from epanet import toolkit as en

from validation import fortnight
from validation.fortnight import HOUR, Floats, FortnightCase, Handle, Run, Terms

BANDS = 6
TRAINING_DEMAND = np.repeat([1.0, 1.11, 1.11, 0.9, 1.0], 24)
# Shares of a tank's range: the levels that genes span, their least distance, and the margin that
# training keeps above the reserve.
_LOWEST, _HIGHEST, _DEAD_BAND, _MARGIN = 0.1, 0.97, 0.03, 0.03
_CHEAP, _DEAR = np.array([0.8, 0.97]), np.array([0.2, 0.4])
_STEP_SIZE = 0.15
# Bands also begin so many hours before the price rises, for the tanks to be filled.
_FILLING = 3


@dataclass(frozen=True)
class LevelCoding:
    """How genes from 0 to 1 become rules. `hours` are the clock hours at which bands begin."""

    case: FortnightCase
    terms: Terms
    tanks: dict[str, str]
    hours: tuple[int, ...]
    prices: Floats

    @classmethod
    def of(cls, case: FortnightCase) -> "LevelCoding":
        """Read the links and their tanks from today's controls, and the bands from the prices."""
        terms, tanks = Terms.read(case.model, case.study), {}
        with fortnight.opened(case.model) as project:
            for index in range(1, en.getcount(project, en.CONTROLCOUNT) + 1):
                _, link, _, node, _ = en.getcontrol(project, index)
                if node and (name := en.getlinkid(project, link)) not in case.bypasses:
                    tanks[name] = en.getnodeid(project, node)
            clock = en.gettimeparam(project, en.STARTTIME) // HOUR
        prices = np.roll(terms.prices[30 : 24 * 60 : 60].mean(axis=1), clock)
        change = prices - np.roll(prices, 1)
        hours = sorted({0, *np.flatnonzero(change).tolist()})
        rises = np.argsort(-change, kind="stable")[: int((change > 0).sum())]
        hours = sorted({*hours, *((rises - _FILLING) % 24).tolist()[: max(0, BANDS - len(hours))]})
        while len(hours) < BANDS:
            start, end = max(pairwise([*hours, 24]), key=lambda band: band[1] - band[0])
            hours = sorted([*hours, (start + end) // 2])
        return cls(case, terms, tanks | dict(case.tanks), tuple(hours), prices[hours])

    def start(self) -> Floats:
        """Return the genes from which the search begins."""
        dearness = (self.prices - self.prices.min()) / (np.ptp(self.prices) or 1.0)
        return np.tile((_CHEAP + np.outer(dearness, _DEAR - _CHEAP)).ravel(), len(self.tanks))

    def write(self, project: Handle, genes: Floats) -> None:
        """Put the rules for some genes in place of the links' controls and patterns."""
        links = [en.getlinkindex(project, link) for link in (*self.tanks, *self.case.bypasses)]
        for index in range(en.getcount(project, en.CONTROLCOUNT), 0, -1):
            if en.getcontrol(project, index)[1] in links:
                en.deletecontrol(project, index)
        for link in links:
            if en.getlinktype(project, link) == en.PUMP:
                en.setlinkvalue(project, link, en.LINKPATTERN, 0)
        pairs = np.sort(genes.reshape(len(self.tanks), len(self.hours), 2))
        shares = _LOWEST + (_HIGHEST - _LOWEST - _DEAD_BAND) * pairs + [0, _DEAD_BAND]
        for (link, tank), table in zip(self.tanks.items(), shares, strict=True):
            node = en.getnodeindex(project, tank)
            low, high = (en.getnodevalue(project, node, x) for x in (en.MINLEVEL, en.MAXLEVEL))
            bypasses = [each for each, pump in self.case.bypasses.items() if pump == link]
            for name, setting in ((link, en.SET_CLOSED), *((b, en.SET_OPEN) for b in bypasses)):
                en.addcontrol(project, en.TIMER, en.getlinkindex(project, name), setting, 0, 0)
            bands = pairwise([*self.hours, 24])
            for (start, end), (on, off) in zip(bands, low + (high - low) * table, strict=True):
                for test, level, own, other in (
                    ("ABOVE", off, "CLOSED", "OPEN"),
                    ("BELOW", on, "OPEN", "CLOSED"),
                ):
                    lines = [
                        f"RULE {en.getcount(project, en.RULECOUNT)}",
                        f"IF TANK {tank} LEVEL {test} {level:.4f}",
                        f"AND SYSTEM CLOCKTIME >= {start}",
                        *[f"AND SYSTEM CLOCKTIME < {end}"] * (end < 24),
                        f"THEN LINK {link} STATUS IS {own}",
                        *(f"AND LINK {each} STATUS IS {other}" for each in bypasses),
                    ]
                    en.addrule(project, "\n".join(lines))

    def train(self, genes: Floats | None) -> Run:
        """Run some genes, or else today's controls, on the training days."""
        with fortnight.opened(self.case.model) as project:
            if genes is not None:
                self.write(project, genes)
            fortnight.repeat_timers(project)
            return fortnight.simulate(project, self.terms, TRAINING_DEMAND, step=None)


def _score(run: Run, today: Run, terms: Terms) -> float:
    """Return the cost after the first day as a share of today's, plus penalties on the limits."""
    if run.stopped_at is not None:
        return math.inf
    misses = (
        5 * (np.minimum(fortnight.RESERVE + _MARGIN, today.lowest_levels) - run.lowest_levels),
        0.05 * (np.minimum(terms.min_pressure, today.lowest_pressures) - run.lowest_pressures),
        0.2 * (run.starts - np.maximum(fortnight.MAX_STARTS, today.starts) + 0.4),
        0.5 * (run.idle - today.idle) / HOUR,
    )
    penalty = sum(np.log1p(np.maximum(each, 0).sum()) for each in misses)
    return float(run.costs[1:].sum() / today.costs[1:].sum() + penalty)


_coding: LevelCoding


def _begin(coding: LevelCoding) -> None:
    global _coding
    _coding = coding


def _train(genes: Floats) -> Run:
    return _coding.train(genes)


def search(coding: LevelCoding, seed: int, time_limit: float, workers: int) -> Floats:
    """Return the best genes of the generations that begin within the time limit."""
    deadline, today, best = time.monotonic() + time_limit, coding.train(None), coding.start()
    bounds, least = np.tile([0.0, 1.0], (len(best), 1)), math.inf
    strategy = CMA(best.copy(), _STEP_SIZE, bounds=bounds, seed=seed)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _begin, (coding,)) as pool:
        while time.monotonic() < deadline:
            population = [strategy.ask() for _ in range(strategy.population_size)]
            scores = [_score(run, today, coding.terms) for run in pool.map(_train, population)]
            strategy.tell(list(zip(population, scores, strict=True)))
            if min(scores) < least:
                best, least = population[int(np.argmin(scores))], min(scores)
            if strategy.should_stop():
                strategy = CMA(
                    best.copy(), _STEP_SIZE, bounds=bounds, seed=seed + strategy.generation
                )
    return best
