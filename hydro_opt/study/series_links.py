"""Links in series, so that all the water of one passes the others."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from hydro_opt.network.graph import Junction, Link, Network, Pipe, Valve, ValveKind


@dataclass(frozen=True)
class Passage:
    """A link as it is passed on the way out from a node. `outward` if it points that way."""

    link: Link
    outward: bool

    @property
    def far_node(self) -> str:
        """The node at which the passage ends."""
        return self.link.end if self.outward else self.link.start

    @property
    def is_check_valve(self) -> bool:
        """Whether the link is a pipe with a check valve."""
        return isinstance(self.link, Pipe) and self.link.check_valve

    def valve(self, kind: ValveKind) -> Valve | None:
        """Return the link if it is a valve of this kind."""
        return self.link if isinstance(self.link, Valve) and self.link.kind == kind else None


@dataclass(frozen=True)
class SeriesLinks:
    """Follows the links that leave a node, through junctions where no water leaves or divides."""

    network: Network

    def branches(self, node: str) -> list[list[Passage]]:
        """Return the links in series behind each link of a node."""
        return [list(self._follow(node, link)) for link in self._links_at.get(node, ())]

    def _follow(self, origin: str, link: Link) -> Iterator[Passage]:
        node = origin
        while True:
            passage = Passage(link, link.start == node)
            yield passage
            node = passage.far_node
            onward = [other for other in self._links_at[node] if other is not link]
            if node == origin or len(onward) != 1 or not self._passes_all(node):
                return
            link = onward[0]

    def _passes_all(self, node_id: str) -> bool:
        node = self.network.node(node_id)
        return (
            isinstance(node, Junction)
            and not node.emitter
            and not any(demand.base for demand in node.demands)
        )

    @cached_property
    def _links_at(self) -> dict[str, list[Link]]:
        links = defaultdict(list)
        for link in self.network.links:
            links[link.start].append(link)
            links[link.end].append(link)
        return dict(links)


def past_pipes(branch: Sequence[Passage]) -> Sequence[Passage]:
    """Return a branch from its first valve or pump on."""
    others = (place for place, each in enumerate(branch) if not isinstance(each.link, Pipe))
    return branch[next(others, len(branch)) :]
