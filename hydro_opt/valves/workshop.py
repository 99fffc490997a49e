"""What every method starts from: the model's run, its district, the candidates and the clock."""

import time

import numpy as np

from hydro_opt.epanet.survey import Survey, take_survey
from hydro_opt.errors import InputError
from hydro_opt.evaluation.findings import some
from hydro_opt.files.inp.document import Document
from hydro_opt.network.graph import Pipe
from hydro_opt.valves.candidates import candidate_links, screened
from hydro_opt.valves.district import District, is_one_way, is_reducing
from hydro_opt.valves.forest import Forest
from hydro_opt.valves.job import Job, Proposal
from hydro_opt.valves.setting_optimisation import Throttler
from hydro_opt.valves.tree_elimination import folded
from hydro_opt.workers.worker import Channel

# Links times solves. Each costs about 200 bytes.
_MOST_VALUES = 10_000_000
_MOST_BRANCHES = 60
# Until it has been measured, proving a set of sites is taken to cost so many preparations, and
# for each valve this share of the time, up to a third.
_FIRST_PROOF, _SHARE_A_VALVE = 4, 0.03


class OutOfTimeError(Exception):
    """The search must end, by the limit on time or on work."""


class Workshop:
    """One job in its worker. `reserve` is the time to keep for proving the last sites."""

    def __init__(self, channel: Channel, job: Job) -> None:
        started, self._channel, self.job = time.monotonic(), channel, job
        self._work, network = 0, job.problem.network
        self.document = Document(job.inp, job.name, job.encoding)
        self._opened = [link for link in job.pinned if is_reducing(network.link(link))]
        self.baseline = self.survey(job.inp)
        if not self.baseline.finished:
            raise InputError(
                f"{job.name} is too large to place valves in: {len(network.links)} links over more "
                f"than {len(self.baseline.times)} solves. Set a shorter horizon.duration."
            )
        self.district = self.district_of(self.baseline)
        self.forest = Forest(self.district)
        self.candidates = set(candidate_links(self.district, job.excluded)) | set(job.pinned)
        self._check_sites()
        self.reserve = _FIRST_PROOF * (time.monotonic() - started)
        if job.deadline is not None:
            share = min(_SHARE_A_VALVE * job.choices.count, 1 / 3)
            self.reserve = max(self.reserve, share * (job.deadline - started))

    def survey(self, inp: bytes) -> Survey:
        """Run a file in EPANET."""
        network = self.job.problem.network
        return take_survey(inp, network, self.job.encoding, _MOST_VALUES // len(network.links))

    def district_of(self, survey: Survey) -> District:
        """Return the district as it is in a run."""
        return District.of(self.job.problem, survey, self._opened)

    def reduced(self) -> tuple[District, list[str]]:
        """Return the candidates that are worth a look, in a district with no other trees."""
        job, free = self.job, self.candidates - set(self.job.pinned)
        if job.choices.count == len(job.pinned):
            free = set()
        links = screened(self.district, self.forest, free, _MOST_BRANCHES + job.choices.count)
        links += job.pinned
        return folded(self.district, self.forest, set(links)), links

    def throttler(self, district: District, *, limited: bool) -> Throttler:
        """Return a throttler, which if `limited` raises `OutOfTimeError` when the search ends."""
        check = self._spend if limited else lambda _: None
        taken = [
            link for link in self.job.pinned if is_one_way(self.job.problem.network.link(link))
        ]
        return Throttler(district, taken, self.job.choices.workers, check)

    @property
    def seconds_left(self) -> float | None:
        """The time that the search still has, or None under a work limit."""
        deadline = self.job.deadline
        return deadline and max(0.0, deadline - self.reserve - time.monotonic())

    def send(self, news: Proposal | str | list[str]) -> None:
        """Hand in a proposal, a warning, or the proofs that there is no solution."""
        self._channel.send("news", news)

    def _spend(self, work: int) -> None:
        if work:  # threads only look at the clock
            self._work += work
        if self.seconds_left == 0 or self._work > (self.job.work_limit or np.inf):
            raise OutOfTimeError

    def _check_sites(self) -> None:
        job, rows, network = self.job, self.district.link_index, self.job.problem.network
        beside_tanks = "on a path between tanks and reservoirs, where it would change their filling"
        if wrong := [link for link in job.pinned if link not in rows]:
            raise InputError(f"valves.sites: a valve on {some(wrong)} would be {beside_tanks}.")
        if wrong := [link for link in job.pinned if self.district.laws.closed[rows[link]].any()]:
            raise InputError(f"valves.sites: {job.name} closes {some(wrong)} within the horizon.")
        pipes = [link.id for link in network.links if isinstance(link, Pipe)]
        trunk = sum(pipe not in rows for pipe in pipes)
        why = f" On {trunk} of its {len(pipes)} pipes a valve would be {beside_tanks}." * bool(
            trunk
        )
        if job.choices.count > len(self.candidates):
            raise InputError(
                f"The count is {job.choices.count}, but only {len(self.candidates)} links of "
                f"{job.name} can take a valve. A candidate is a pipe that is always open, has no "
                f"check valve and is not in valves.exclude.{why}"
            )
        if trunk and job.choices.count > len(job.pinned):
            self.send(f"The model has tanks, so not every pipe is a candidate.{why}")
