"""What every way of operating links has in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from hydro_opt.network.graph import Network


@dataclass(frozen=True)
class Timer:
    """A control that acts once. `setting` is in the model's units, as it is written, or None."""

    link: str
    time: int
    opens: bool
    setting: float | None = None


class ControlPolicy(Protocol):
    """How some links are operated, in place of the model's own controls. It is hashable."""

    @property
    def links(self) -> tuple[str, ...]:
        """The links that it takes over."""

    def with_bypasses(self, pumps: Mapping[str, str], duration: int) -> Self:
        """Add some links, each of which is open exactly while its pump is off."""

    def controls(self, network: Network, duration: int, begins_again: bool) -> Sequence[Timer]:
        """Return the controls in the order in which they are written.

        If the horizon `begins_again`, links that go by time take their first states at its end.
        """
