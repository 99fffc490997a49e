"""What every way of operating links has in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, Self

from hydro_opt.network.graph import Network, Pipe, Pump, Valve
from hydro_opt.network.operation import Action

Days = Literal["all", "weekdays", "weekends"]
# EPANET's rules know no days of the week. The head of this reservoir is 1 at weekends, or else 0.
CALENDAR = "Is_weekend"


@dataclass(frozen=True)
class Timer:
    """A control that acts once. `setting` is in the model's units, as it is written, or None."""

    link: str
    time: int
    opens: bool
    setting: float | None = None


@dataclass(frozen=True)
class LevelRule:
    """A rule that acts while the clock is from `start` to before `end`, on some `days`.

    It then takes its `actions`, whose settings are in the model's units, if the tank's level is
    `above` or else below `level`, which is in those units too. With no level it always does. If
    it is `while_open`, it acts only while the link of its first action is open.
    """

    start: int
    end: int
    days: Days
    tank: str
    level: float | None
    above: bool
    actions: tuple[Action, ...]
    while_open: bool = False


class ControlPolicy(Protocol):
    """How some links are operated, in place of the model's own controls. It is hashable."""

    @property
    def links(self) -> tuple[str, ...]:
        """The links that it takes over."""

    def with_bypasses(self, pumps: Mapping[str, str], duration: int) -> Self:
        """Add some links, each of which is open exactly while its pump is off."""

    def controls(
        self, network: Network, duration: int, begins_again: bool
    ) -> Sequence[Timer | LevelRule]:
        """Return the controls in the order in which they are written.

        If the horizon `begins_again`, links that go by time take their first states at its end.
        """


def written_state(
    network: Network, link_id: str, setting: float | None
) -> tuple[bool, float | None]:
    """Return whether a link at a setting in SI is open, and that setting as a file states it."""
    link = network.link(link_id)
    has_no_setting = isinstance(link, Pipe) or (isinstance(link, Valve) and link.kind == "GPV")
    if setting is None or has_no_setting:
        return True, None
    written = float(f"{setting / network.setting_unit(link_id).size:.10g}")
    if isinstance(link, Pump) and written in (0, 1):
        return written == 1, None
    return True, written
