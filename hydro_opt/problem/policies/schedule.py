"""A schedule: when each scheduled link is open, and at what setting."""

from collections.abc import Sequence
from dataclasses import dataclass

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
