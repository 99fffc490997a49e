"""What comes to light while a study is resolved against its network."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from hydro_opt.network.graph import Network
from hydro_opt.study.faults import MOST_LISTED, Key, StudyFault, nearest
from hydro_opt.study.quantities import Dimension, to_si
from hydro_opt.study.tables import Keys
from hydro_opt.study.values import Ends

KeysT = TypeVar("KeysT", bound=Keys)


@dataclass
class Resolver:
    """The faults, the notes for the user, and the (key, id) of each limit that the user set.

    `throttles` holds the highest flow of each valve that a source, delivery or tower schedules.
    """

    network: Network
    faults: list[StudyFault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stated: set[tuple[str, str]] = field(default_factory=set)
    throttles: dict[str, float] = field(default_factory=dict)

    def refuse(self, key: Key, cause: str) -> None:
        """Record a fault."""
        self.faults.append(StudyFault(key, cause))

    def state(self, table: str, element: str, keys: Keys, *limits: str) -> None:
        """Record those of an element's limits that the user set."""
        self.stated.update((f"{table}.{limit}", element) for limit in limits if keys.gives(limit))

    def si(self, key: Key, quantity: float | str | None, dimension: Dimension) -> float | None:
        """Convert a quantity to SI. One in a wrong unit is a fault, and gives None."""
        try:
            return None if quantity is None else to_si(quantity, dimension, self.network)
        except ValueError as error:
            self.refuse(key, str(error))
            return None

    def amount(self, key: Key, quantity: float | str | None, dimension: Dimension) -> float | None:
        """Convert a quantity that cannot be negative."""
        value = self.si(key, quantity, dimension)
        if value is not None and value < 0:
            self.refuse(key, f"a {dimension} cannot be negative.")
        return value

    def bounds(
        self, key: Key, ends: Ends | None, dimension: Dimension
    ) -> tuple[float | None, float | None]:
        """Convert a range, either end of which may be open."""
        low, high = (self.si(key, end, dimension) for end in ends or (None, None))
        if low is not None and high is not None and low > high:
            self.refuse(key, "the low end is above the high end. Write it as [low, high].")
        return low, high

    def throttle(self, valve: str, most: float) -> None:
        """Have a flow-control valve scheduled, at no more than this flow."""
        self.throttles[valve] = min(most, self.throttles.get(valve, most))

    def exists(self, key: Key, element: str, kind: str, known: Collection[str]) -> bool:
        """Whether an id is among the known ones. If it is not, that is a fault."""
        if element in known:
            return True
        network = self.network
        other = ""
        if element in network.link_index:
            other = f", only a {type(network.link(element)).__name__.lower()} of that name"
        elif element in network.node_index:
            other = f", only a {type(network.node(element)).__name__.lower()} of that name"
        # A hint takes a pass over all ids, and the later faults are only counted.
        hint = f" {nearest(element, known)}" if len(self.faults) < MOST_LISTED else ""
        self.refuse(key, f"the model has no {kind} {element!r}{other}.{hint}")
        return False

    def by_id(
        self, table: str, entries: Mapping[str, KeysT], kind: str, known: Collection[str]
    ) -> dict[str, KeysT]:
        """Return the entries of an `id` sub-table that name known elements."""
        return {
            element: keys
            for element, keys in entries.items()
            if self.exists((table, "id", element), element, kind, known)
        }


def key_of(table: str, element: str, own: Keys, key: str) -> Key:
    """Return where an element's value was written: in its own table, or in that for all."""
    return (table, "id", element, key) if own.gives(key) else (table, key)
