"""What every method starts from: the model's run, its zone, the candidates and the clock."""

import time

import numpy as np

from hydro_opt.epanet.network_states import NetworkStates, record_states
from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import Document
from hydro_opt.hydraulics.loop_flows import SpanningForest
from hydro_opt.network.graph import Pipe
from hydro_opt.problem.phrases import some
from hydro_opt.valves.controlled_zone import ControlledZone, is_one_way, is_reducing
from hydro_opt.valves.reduction import candidate_links, eliminate_trees, screened
from hydro_opt.valves.setting_optimisation import SettingOptimiser
from hydro_opt.valves.task import PlacementTask, ValveDesign
from hydro_opt.workers.deadline import BudgetExhausted, Deadline
from hydro_opt.workers.worker import Channel

# Links times solves. Each costs about 200 bytes.
_MOST_VALUES = 10_000_000
_MOST_BRANCHES = 60
# Until it has been measured, correcting a set of sites is taken to cost so many preparations, and
# for each valve this share of the time, up to a third.
_FIRST_CORRECTION, _SHARE_A_VALVE = 4, 0.03


class PlacementContext:
    """One task in its worker. `reserve` is the time to keep for correcting the last settings."""

    def __init__(self, channel: Channel, task: PlacementTask) -> None:
        started, self._channel, self.task = time.monotonic(), channel, task
        self._work, network = 0, task.problem.network
        self.document = Document(task.inp, task.name, task.encoding)
        self._opened = [link for link in task.pinned if is_reducing(network.link(link))]
        self.baseline = self.simulated(task.inp)
        if not self.baseline.finished:
            raise InputError(
                f"{task.name} is too large to place valves in: {len(network.links)} links over "
                f"more than {len(self.baseline.times)} solves. Set a shorter horizon.duration."
            )
        self.zone = self.zone_of(self.baseline)
        self.forest = SpanningForest(self.zone)
        self.candidates = set(candidate_links(self.zone, task.excluded)) | set(task.pinned)
        self._check_sites()
        self.reserve = _FIRST_CORRECTION * (time.monotonic() - started)
        if task.deadline is not None:
            share = min(_SHARE_A_VALVE * task.request.count, 1 / 3)
            self.reserve = max(self.reserve, share * (task.deadline - started))

    def simulated(self, inp: bytes) -> NetworkStates:
        """Run a file in EPANET."""
        network = self.task.problem.network
        return record_states(inp, network, self.task.encoding, _MOST_VALUES // len(network.links))

    def zone_of(self, simulated: NetworkStates) -> ControlledZone:
        """Return the zone as it is in a run."""
        return ControlledZone.of(self.task.problem, simulated, self._opened)

    def reduced(self) -> tuple[ControlledZone, list[str]]:
        """Return the candidates that are worth a look, in a zone with no other trees."""
        task, free = self.task, self.candidates - set(self.task.pinned)
        if task.request.count == len(task.pinned):
            free = set()
        links = screened(self.zone, self.forest, free, _MOST_BRANCHES + task.request.count)
        links += task.pinned
        return eliminate_trees(self.zone, self.forest, set(links)), links

    def optimiser(self, zone: ControlledZone, *, limited: bool) -> SettingOptimiser:
        """Return an optimiser. One that is `limited` raises `BudgetExhausted` at the limit."""
        check = self._spend if limited else lambda _: None
        taken = [
            link for link in self.task.pinned if is_one_way(self.task.problem.network.link(link))
        ]
        return SettingOptimiser(zone, taken, self.task.request.workers, check)

    @property
    def seconds_left(self) -> float | None:
        """The time that the search still has, or None under a work limit."""
        return Deadline(self.task.deadline).extended(-self.reserve).seconds_left

    def propose(self, design: ValveDesign) -> None:
        """Hand in a design to be replayed."""
        self._channel.send("design", design)

    def warn(self, sentence: str) -> None:
        """Tell the user something."""
        self._channel.send("warning", sentence)

    def _spend(self, work: int) -> None:
        if work:  # threads only look at the clock
            self._work += work
        if self.seconds_left == 0 or self._work > (self.task.work_limit or np.inf):
            raise BudgetExhausted

    def _check_sites(self) -> None:
        task, rows, network = self.task, self.zone.link_index, self.task.problem.network
        beside_tanks = "on a path between tanks and reservoirs, where it would change their filling"
        if wrong := [link for link in task.pinned if link not in rows]:
            raise InputError(f"valves.sites: a valve on {some(wrong)} would be {beside_tanks}.")
        if wrong := [link for link in task.pinned if self.zone.laws.closed[rows[link]].any()]:
            raise InputError(f"valves.sites: {task.name} closes {some(wrong)} within the horizon.")
        pipes = [link.id for link in network.links if isinstance(link, Pipe)]
        trunk = sum(pipe not in rows for pipe in pipes)
        why = f" On {trunk} of its {len(pipes)} pipes a valve would be {beside_tanks}." * bool(
            trunk
        )
        if task.request.count > len(self.candidates):
            raise InputError(
                f"The count is {task.request.count}, but only {len(self.candidates)} links of "
                f"{task.name} can take a valve. A candidate is a pipe that is always open, has no "
                f"check valve and is not in valves.exclude.{why}"
            )
        if trunk and task.request.count > len(task.pinned):
            self.warn(f"The model has tanks, so not every pipe is a candidate.{why}")
