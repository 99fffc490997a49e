"""A schedule: when each scheduled link is open, and at what setting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hydro_opt.network.graph import Network
from hydro_opt.problem.policies.policy import Timer, written_state

Span = tuple[int, int]


@dataclass(frozen=True)
class Run:
    """A link is open from `start` to `end`, in seconds from the start of the horizon.

    `setting` is a pump's relative speed or a valve's setting in SI. None means fully open.
    """

    link: str
    start: int
    end: int
    setting: float | None = None


@dataclass(frozen=True)
class Schedule:
    """Each of `links` is closed outside its runs. Runs that touch change setting without a stop."""

    links: tuple[str, ...]
    runs: tuple[Run, ...]

    def runs_of(self, link: str) -> list[Run]:
        """Return one link's runs in order of time."""
        return sorted((run for run in self.runs if run.link == link), key=lambda run: run.start)

    def spans_of(self, link: str) -> list[Span]:
        """Return the unbroken stretches during which a link is open."""
        return join_spans([(run.start, run.end) for run in self.runs_of(link)])

    def with_bypasses(self, pumps: Mapping[str, str], duration: int) -> "Schedule":
        """Add some links, each of which is open exactly while its pump is off."""
        runs = (
            Run(bypass, start, end)
            for bypass, pump in pumps.items()
            for start, end in gaps_between(self.spans_of(pump), duration)
        )
        return Schedule((*self.links, *pumps), (*self.runs, *runs))

    def controls(self, network: Network, duration: int, begins_again: bool = False) -> list[Timer]:
        """Return the timers in the order in which they are written: by link, then by time."""
        runs: dict[str, list[Run]] = {link: [] for link in self.links}
        for run in sorted(self.runs, key=lambda run: run.start):
            if run.link in runs and run.start < run.end:
                runs[run.link].append(run)
        timers = []
        for link, own in runs.items():
            stops = [0, *(end for _, end in join_spans([(run.start, run.end) for run in own]))]
            states: dict[int, tuple[bool, float | None]] = dict.fromkeys(stops, (False, None))
            states |= {run.start: written_state(network, run.link, run.setting) for run in own}
            changes = sorted(change for change in states.items() if change[0] < duration)
            last = None
            for time, state in [*changes, *[(duration, states[0])] * begins_again]:
                if state != last:
                    timers.append(Timer(link, int(time), *state))
                last = state
        return timers


def join_spans(spans: Sequence[Span]) -> list[Span]:
    """Join those of some sorted spans that touch or overlap."""
    joined: list[Span] = []
    for start, end in spans:
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return joined


def gaps_between(spans: Sequence[Span], duration: int) -> list[Span]:
    """Return the parts of the horizon that some sorted spans leave uncovered."""
    edges = [0, *(edge for span in spans for edge in span), duration]
    return [(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True) if start < end]


def repeating(spans: Sequence[Span], duration: int) -> list[Span]:
    """Return the spans as they are when the horizon repeats.

    One that reaches the end goes on into one at the beginning, and so ends after `duration`.
    A span over the whole horizon never begins or ends, and is left out.
    """
    if spans and spans[0][0] == 0 and spans[-1][1] == duration:
        return [*spans[1:-1], (spans[-1][0], duration + spans[0][1])] if len(spans) > 1 else []
    return list(spans)
