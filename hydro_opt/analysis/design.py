"""What a design command says of its answer: plain data, in the model's own units.

The result, its files, the terminal and the page all show it, and know nothing of the command.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

Cell = str | int | float | None


@dataclass(frozen=True)
class Figure:
    """A headline figure: a tile on the page, and a line in the terminal under its short `label`."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class ListingColumn:
    """A column's `key` in files and data frames, and its `heading` and `format` on the page."""

    key: str
    heading: str
    format: str = ""


@dataclass(frozen=True)
class Listing:
    """A table whose text columns come first. With a `file` name an accepted one is saved as CSV."""

    title: str
    columns: tuple[ListingColumn, ...]
    rows: tuple[tuple[Cell, ...], ...]
    file: str | None = None

    def records(self) -> list[dict[str, Cell]]:
        """Return each row by the columns' keys."""
        keys = [column.key for column in self.columns]
        return [dict(zip(keys, row, strict=True)) for row in self.rows]


@dataclass(frozen=True)
class NetworkMap:
    """The network with its nodes coloured by `values` and its links as wide as their `weights`.

    `scale` fixes the ends of the colours, so that two maps compare. Marked elements stand out,
    with the text that they map to. Ids that the design's network lacks are passed over.
    """

    title: str
    values: Mapping[str, float]
    value_label: str
    scale: tuple[float, float] | None = None
    weights: Mapping[str, float] = field(default_factory=dict)
    weight_label: str = ""
    marked_links: Mapping[str, str] = field(default_factory=dict)
    marked_nodes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Chart:
    """Named series of (seconds, values) over the horizon. Each value holds until the next."""

    title: str
    label: str
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]]


@dataclass(frozen=True)
class Design:
    """A changed network, as the user is to see it.

    `cost` is what it takes to build, and stands in place of the bill; None leaves the bill.
    `data` and the `listings`, by their keys, are added to `result.json`. `remarks` are sentences
    that go under the figures.
    """

    figures: tuple[Figure, ...]
    cost: float | None = None
    data: Mapping[str, object] = field(default_factory=dict)
    listings: Mapping[str, Listing] = field(default_factory=dict)
    maps: tuple[NetworkMap, ...] = ()
    charts: tuple[Chart, ...] = ()
    remarks: tuple[str, ...] = ()
