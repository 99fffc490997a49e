"""One process's search: an opening from the linear program, then tactics that take turns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from random import Random

import numpy as np

from hydro_opt.epanet.stepping import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.annealing import anneal
from hydro_opt.scheduling.auto.beam import beam_search, suits_beam
from hydro_opt.scheduling.auto.bench import Bench, Trial
from hydro_opt.scheduling.auto.moves import Mover
from hydro_opt.scheduling.auto.plan import Plan
from hydro_opt.scheduling.auto.start.relaxation import Relaxation, Shares
from hydro_opt.scheduling.auto.start.runs import conformed, laid_out
from hydro_opt.scheduling.auto.timing.refine import Refiner

_ROUNDS = 3
_FIRST_WIDTH = 100


@dataclass
class _Tactic:
    play: Callable[[], None]
    share: float
    turn: float = 0.0
    credit: float = 0.0


class Searcher:
    """Searches until the bench's `pause` raises. `inbox` takes the plans that peers have found."""

    def __init__(self, bench: Bench, starts: Sequence[Plan], seed: int, role: int) -> None:
        self.inbox: list[Plan] = []
        self._bench, self._starts, self._role = bench, starts, role
        self._random = Random(f"{seed} {role}")
        self._refiner = Refiner(bench, self._random)
        self._width = _FIRST_WIDTH
        self._anneals = 0

    def run(self) -> None:
        bench = self._bench
        self._open()
        tactics = [
            _Tactic(self._restart, 1.0),
            _Tactic(self._kick, 1.0),
            _Tactic(self._anneal, 1.0),
        ]
        if suits_beam(bench) and self._role == 0:
            tactics.append(_Tactic(self._beam, 12.0 if bench.grid >= HOUR / 2 else 0.5))
        while True:
            while self.inbox:
                bench.run(self.inbox.pop())
            tactic = min(tactics, key=lambda tactic: tactic.turn)
            work = bench.work
            tactic.play()
            bench.spend(1)
            tactic.turn += (bench.work - work) / tactic.share

    @property
    def _best(self) -> Trial:
        assert self._bench.best is not None
        return self._bench.best

    def _open(self) -> None:
        bench = self._bench
        trials = [bench.run(conformed(bench, plan)) for plan in self._starts]
        if trials and self._role % 2:
            self._refiner.refine(min(trials, key=bench.merit))
        elif shares := self._relaxed[1]:
            self._refiner.refine(bench.run(conformed(bench, laid_out(bench, shares))))
        if bench.best is None:
            bench.run(conformed(bench, tuple(((0, switch.on),) for switch in bench.switches)))

    @cached_property
    def _relaxed(self) -> tuple[Relaxation, Shares | None]:
        bench = self._bench
        relaxation = Relaxation(bench, bench.best.rows if bench.best else bench.origin[None])
        found = None
        for _ in range(_ROUNDS):
            if found:
                relaxation.move_to(found)
                relaxation.follow(bench.sketch(laid_out(bench, found)))
            relaxation.sample()
            if not (shares := relaxation.solve()):
                break
            found = shares
        return relaxation, found

    def _restart(self) -> None:
        bench, random = self._bench, self._random
        relaxation, shares = self._relaxed
        if shares:
            noise = np.array([random.lognormvariate(0.0, 0.03) for _ in shares.edges])
            shares = relaxation.solve(self._caps(relaxation, shares), noise) or shares
            plan = conformed(bench, laid_out(bench, shares), random)
            self._refiner.refine(bench.run(plan), bar=bench.merit(self._best))

    def _caps(self, relaxation: Relaxation, shares: Shares) -> Floats:
        caps = np.full(len(shares.peaks), np.inf)
        for n, (meter, loads) in enumerate(
            zip(self._bench.problem.billing.meters, relaxation.load_levels())
        ):
            if meter.demand_charge:
                caps[n] = (
                    self._random.choice(
                        loads[loads >= shares.peaks[n] * 0.999].tolist() or [np.inf]
                    )
                    * 1.05
                )
        return caps

    def _kick(self) -> None:
        bench = self._bench
        plan = Mover(bench, self._best, self._random).restructured(self._best.plan)
        self._refiner.refine(bench.run(plan), bar=bench.merit(self._best))

    def _anneal(self) -> None:
        anneal(self._bench, self._best, 1000, 1e-3, self._random)

    def _beam(self) -> None:
        bench = self._bench
        if shares := self._relaxed[1]:
            for plan in beam_search(bench, shares, self._width):
                bench.run(conformed(bench, plan))
            self._width *= 2
