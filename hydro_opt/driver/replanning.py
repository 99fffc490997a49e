"""Beginning in mid-horizon: from a state and a previous schedule, to a model that starts there."""

from dataclasses import dataclass, replace

from hydro_opt.epanet.library import Engine
from hydro_opt.errors import InputError
from hydro_opt.evaluation.final_state import conditions_at
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import InpFile, patch
from hydro_opt.files.inp.reading import reread
from hydro_opt.files.inp.restart import restarted
from hydro_opt.files.state_file import GivenState
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY
from hydro_opt.problem.billing import Billing
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.phrases import minutes, some
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import LONG_AGO, SwitchingHistory
from hydro_opt.study.baseline_controls import initial_setting
from hydro_opt.study.horizon import ReplanTime
from hydro_opt.study.initial_conditions import InitialConditions, with_readings
from hydro_opt.workers.worker import Worker

_OWN_CONTROLS, _PREVIOUS = "the model's own controls", "the previous schedule"


@dataclass(frozen=True)
class Previous:
    """A schedule of `duration` that begins `elapsed` after the model's start, from a `state`.

    With a `lag`, the dates say that it began so many seconds before the horizon to be planned.
    """

    schedule: Schedule
    elapsed: int
    duration: int
    state: GivenState
    lag: int | None = None

    def lead(self, moment: ReplanTime) -> int:
        """Return how long before a moment it began. One that seems yet to come is yesterday's."""
        lead = moment.elapsed - self.elapsed if self.lag is None else self.lag
        return lead if lead >= 0 else lead % DAY

    def covers(self, moment: ReplanTime) -> bool:
        """Whether it says what to do all through a horizon. Whole days repeat."""
        return self.duration % DAY == 0 or self.lead(moment) + moment.duration <= self.duration

    def seen_from(self, moment: ReplanTime) -> Schedule:
        """Return the runs within a horizon, with the schedule repeated day after day."""
        cycle = -(-self.duration // DAY) * DAY
        runs = [
            replace(run, start=max(0, run.start + at), end=min(moment.duration, run.end + at))
            for at in range(-(self.lead(moment) % cycle), moment.duration, cycle)
            for run in self.schedule.runs
        ]
        return Schedule(self.schedule.links, tuple(run for run in runs if run.start < run.end))


class Replanner:
    """Works out situations of a model by replaying it. `problem` gives the decisions."""

    def __init__(self, model: InpFile, problem: Problem, worker: Worker) -> None:
        self._model, self._worker = model, worker
        charge = tuple(meter for meter in problem.billing.meters if not meter.name)
        self._problem = replace(problem, billing=Billing({}, "none", meters=charge))
        self.notes: list[str] = []

    def situation(
        self, given: GivenState, moment: ReplanTime, previous: Previous | None
    ) -> InitialConditions:
        """Return what the user gave, with the rest as it is expected to be by then."""
        estimate = self._estimate(moment, previous)
        with given.blamed(self._model.name):
            situation, notes = with_readings(estimate, given.state, moment, self._model.network)
        self.notes += notes
        links = dict(situation.links)
        for decision in self._problem.decisions:
            for bypass in set(decision.bypasses) - situation.reported:
                if situation.has_past or decision.link in situation.out_of_service:
                    links[bypass] = replace(links[bypass], on=not links[decision.link].on)
        return replace(situation, links=links)

    def model_in(self, situation: InitialConditions, duration: int) -> InpFile:
        """Return the model that begins in a situation. Pumps out of service lose their controls."""
        idle = list(situation.out_of_service)
        idle += [link for d in self._problem.decisions if d.link in idle for link in d.bypasses]
        inp, notes = restarted(self._model, situation, duration, idle)
        return reread(self._model, inp, map(RoutineNote, notes), self._worker)

    def as_written(self) -> InitialConditions:
        """Return the situation in which the model itself begins."""
        return _as_written(self._model.network, self._problem)

    def advanced(
        self, situation: InitialConditions, schedule: Schedule, seconds: int, step: int | None
    ) -> InitialConditions:
        """Return where a schedule takes a situation in so many seconds, at a hydraulic step."""
        return self._run(self.model_in(situation, seconds), schedule, seconds, situation, step)

    def _estimate(self, moment: ReplanTime, previous: Previous | None) -> InitialConditions:
        lead = previous.lead(moment) if previous else 0
        if (
            previous is None
            or lead > previous.duration
            or not (lead or previous.state.state.is_given)
        ):
            return self._by_own_controls(moment.elapsed)
        first = ReplanTime(previous.elapsed, previous.duration, None)
        if previous.state.state.is_given:
            began = self.situation(previous.state, first, None)
            model = self.model_in(began, previous.duration)
        else:
            began, model = self._by_own_controls(0), self._model
        if lead and not began.has_past:  # it repeats, so each link comes from its end
            ends = {run.link for run in previous.schedule.runs if run.end == previous.duration}
            links = {link: SwitchingHistory(link in ends) for link in previous.schedule.links}
            began = replace(began, links={**began.links, **links}, has_past=True)
        reached = self._run(model, previous.schedule, lead, began) if lead else began
        return replace(reached, elapsed=moment.elapsed, estimate=_PREVIOUS)

    def _by_own_controls(self, elapsed: int) -> InitialConditions:
        """Those may switch far more than the plant did, so only a run under way is counted."""
        if not elapsed:
            return self.as_written()
        reached = self._run(self._model, None, elapsed, None)
        links = {
            link: SwitchingHistory(
                past.on, LONG_AGO, int(past.on and past.into_day > 0), past.into_day
            )
            for link, past in reached.links.items()
        }
        return replace(reached, links=links, estimate=_OWN_CONTROLS)

    def _run(
        self,
        model: InpFile,
        schedule: Schedule | None,
        seconds: int,
        began: InitialConditions | None,
        hydraulic_step: int | None = None,
    ) -> InitialConditions:
        step = model.network.times.report_step
        problem = replace(self._problem, network=model.network, duration=-(-seconds // step) * step)
        replayer = Replayer(problem, self._worker)
        trace = replayer.trace(patch(model, problem, schedule), Engine.SEARCH, hydraulic_step, None)
        if trace.times[-1] < seconds:
            self.notes.append(
                f"The run that estimates what was not measured ends early, at "
                f"{model.network.times.clock(int(trace.times[-1]))}. Give every tank's level."
            )
        return conditions_at(trace, problem, seconds, began, schedule.links if schedule else ())


def _as_written(network: Network, problem: Problem) -> InitialConditions:
    names = (*(pump.id for pump in network.pumps), *problem.scheduled_links, *network.operated)
    links = [network.link(name) for name in dict.fromkeys(names)]
    return InitialConditions(
        elapsed=0,
        levels={tank.id: tank.initial_level for tank in network.tanks},
        links={link.id: SwitchingHistory(link.initially_open) for link in links},
        settings={link.id: x for link in links if (x := initial_setting(link)) is not None},
        estimate="the model",
        drawn={each.reservoir: 0.0 for each in problem.sources if each.daily_limit is not None},
    )


def described(situation: InitialConditions, moment: ReplanTime, problem: Problem) -> list[str]:
    """Say what a plan begins from, and above all what had to be assumed."""
    network, notes = problem.network, list[str]()
    start, length = network.times.clock(0), network.units.length
    if situation.elapsed:
        mark = ", the next 5-minute mark," * bool(moment.early)
        note = (
            f"The horizon begins at {start}{mark} and lasts {minutes(problem.duration)}. The "
            "model's start clock, pattern start, timers, levels and statuses are set to match."
        )
        notes.append(RoutineNote(note))
    guessed = [tank for tank in situation.levels if tank not in situation.measured]
    if guessed and (situation.has_past or situation.measured):
        levels = some(f"{tank} at {length.show(situation.levels[tank])}" for tank in guessed)
        notes.append(f"Levels that were not given are taken from {situation.estimate}: {levels}.")
    known = situation.reported.union(situation.out_of_service)
    silent = {
        pump.id: situation.links[pump.id].on for pump in network.pumps if pump.id not in known
    }
    if silent and situation.has_past:
        states = some(f"{pump} {'on' if on else 'off'}" for pump, on in silent.items())
        notes.append(
            f"Pump states that were not given are taken from {situation.estimate}: {states}."
        )
    if situation.out_of_service:
        notes.append(f"Out of service, today's operation too: {some(situation.out_of_service)}.")
    if situation.drawn and (into_day := situation.elapsed % DAY):
        drawn = some(f"{network.units.volume.show(v)} from {s}" for s, v in situation.drawn.items())
        notes.append(
            f"The daily limits count what is taken as drawn so far: {drawn}."
            if into_day + problem.duration <= DAY
            else f"The sources' daily limits count each 24 hours from {start}, and not before."
        )
    return notes


def check_cover(previous: Previous, moment: ReplanTime, network: Network, name: str) -> None:
    """Refuse to judge a schedule over hours of which it says nothing."""
    if not previous.covers(moment):
        clock = network.times.later(previous.elapsed).clock
        raise InputError(
            f"{name} runs from {clock(0)} to {clock(previous.duration)}, and does not cover the "
            f"{minutes(moment.duration)} from {network.times.later(moment.elapsed).clock(0)}."
        )
