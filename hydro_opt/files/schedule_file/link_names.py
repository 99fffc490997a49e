"""Link ids in cells: kept from being run as formulas, and known again after a spreadsheet."""

import re
from collections import defaultdict
from functools import cached_property

from hydro_opt.files.table.cells import cell_text
from hydro_opt.network.graph import Network
from hydro_opt.study.code_pages import CODE_PAGES
from hydro_opt.study.faults import listed, nearest

_FORMULA_MARKS = ("=", "+", "-", "@", "'")


def guarded(link: str) -> str:
    """Put an apostrophe before an id that a spreadsheet would take for a formula."""
    return f"'{link}" if link.startswith(_FORMULA_MARKS) else link


class LinkNames:
    """Finds the link that a cell names. Of several that it may be, a scheduled one wins."""

    def __init__(self, network: Network, scheduled: tuple[str, ...]) -> None:
        self._network = network
        self._scheduled = scheduled

    def exact(self, cell: str) -> str:
        """Return the link whose very id a cell has, or else nothing."""
        known = self._network.link_index
        return next((name for name in (cell.removeprefix("'"), cell) if name in known), "")

    def candidates(self, cell: str) -> list[str]:
        """Return the links that a cell may name: just one, if it has that link's very id."""
        if link := self.exact(cell):
            return [link]
        unguarded = cell.removeprefix("'")
        bare = re.sub(r"(?i)^(pump|valve|pipe|link)[ _:]+|\s*[(\[].*[)\]]$|\s*%$", "", unguarded)
        if link := self.exact(bare):
            return [link]
        for name in (unguarded, bare, *_decoded_otherwise(unguarded)):
            if found := self._by_likeness.get(_likeness(name)):
                return [link for link in found if link in self._scheduled] or found
        return []

    def is_scheduled(self, cell: str) -> bool:
        """Whether a cell may name a scheduled link."""
        return any(link in self._scheduled for link in self.candidates(cell))

    def find(self, cell: str) -> str:
        """Return the one link that a cell names, or raise ValueError."""
        found = self.candidates(cell)
        if len(found) > 1:
            raise ValueError(f"{cell!r} could be any of the links {listed(found)}.")
        if not found:
            known = self._scheduled or tuple(self._network.link_index)
            raise ValueError(f"the model has no link {cell!r}. {nearest(cell, known)}")
        return found[0]

    @cached_property
    def _by_likeness(self) -> dict[str | float, list[str]]:
        links = defaultdict(list)
        for link in self._network.link_index:
            links[_likeness(link)].append(link)
        return dict(links)


def _likeness(name: str) -> str | float:
    """Return what is left of an id once a spreadsheet has made `7` of `007`."""
    if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", name):
        return float(name.replace(",", "."))
    return cell_text(name).casefold()


def _decoded_otherwise(cell: str) -> list[str]:
    """Return what a cell says if its file is in another code page than the one assumed."""
    if cell.isascii():
        return []
    content = cell.encode("cp1252", errors="replace")
    return [content.decode(code_page, errors="replace") for code_page in CODE_PAGES]
