"""Writing pressure-reducing valves, and their timed settings, into the user's own text."""

from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.files.inp.document import NODE_SECTIONS, Document, InpLine
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.timers import write_timers
from hydro_opt.network.graph import Junction, Link, Network, Pipe, Valve
from hydro_opt.problem.policies.policy import Timer


@dataclass(frozen=True)
class Fitting:
    """A PRV in series with a link of the model, which is `changed` to end at its inlet.

    `junctions` are new, and so is the `tail`, a pipe from the valve to the link's old end. If the
    link is a PRV already, it is the valve, and nothing is new.
    """

    changed: Link
    valve: Valve
    junctions: tuple[Junction, ...] = ()
    tail: Pipe | None = None


def write_valves(
    document: Document, network: Network, fittings: Sequence[Fitting], timers: list[Timer]
) -> bytes:
    """Return a model's text with the valves in it, under these timers and no other control."""
    new = [fitting for fitting in fittings if fitting.junctions]
    changed = {fitting.changed.id.encode(document.encoding): fitting for fitting in new}
    lines = (*document.lines("PIPES"), *document.lines("VALVES"))
    links = [line for line in lines if line.tokens[0] in changed]
    edit = _Additions(document, min((line.index for line in links), default=0))
    first_settings = {timer.link: timer.setting or 0.0 for timer in reversed(timers)}
    for line in links:
        fitting = changed[line.tokens[0]]
        _write_link(edit, line, fitting, network)
        _write_valve(edit, fitting, first_settings[fitting.valve.id], network)
    for line in document.lines("LEAKAGE"):
        if line.tokens[0] in changed and (tail := changed[line.tokens[0]].tail):
            edit.replace(line, line.tokens, [*edit.words(tail.id), *line.tokens[1:]])
    # Controls must stand below the valves, whose section may be new.
    timed = Edit(Document(edit.apply(), document.name, document.encoding))
    take_over(timed, [fitting.valve.id for fitting in fittings])
    write_timers(timed, timers)
    return timed.apply()


class _Additions(Edit):
    """EPANET knows a node only below its line, so new lines must keep that order."""

    def __init__(self, document: Document, first_link: int) -> None:
        super().__init__(document)
        self._first_link = first_link
        self._last_node = max(
            line.index for name in NODE_SECTIONS for line in document.lines(name)[-1:]
        )

    def words(self, *words: str | float) -> list[bytes]:
        """Return ids and numbers as tokens."""
        texts = (word if isinstance(word, str) else f"{word:.12g}" for word in words)
        return [text.encode(self.document.encoding) for text in texts]

    def _end_of(self, name: str) -> int | None:
        if name == "JUNCTIONS":
            above = [line.index for line in self.document.lines(name)]
            above = [index for index in above if index < self._first_link]
            if above:
                return above[-1] + 1
        index = super()._end_of(name)
        return index if name == "JUNCTIONS" or (index or 0) > self._last_node else None


def _write_link(edit: _Additions, line: InpLine, fitting: Fitting, network: Network) -> None:
    link, tail, units = fitting.changed, fitting.tail, network.units
    tokens = [*edit.words(link.id, link.start, link.end), *line.tokens[3:]]
    if isinstance(link, Pipe) and tail:
        tokens[3:4] = edit.words(link.length / units.length.size)
    edit.replace(line, tokens)
    if tail:
        per_roughness = units.length.size / 1000 if network.options.head_loss == "D-W" else 1.0
        sizes = tail.length / units.length.size, tail.diameter / units.diameter.size
        words = edit.words(tail.id, tail.start, tail.end, *sizes, tail.roughness / per_roughness)
        edit.add("PIPES", words)


def _write_valve(edit: _Additions, fitting: Fitting, setting: float, network: Network) -> None:
    valve, units = fitting.valve, network.units
    for junction in fitting.junctions:
        edit.add("JUNCTIONS", edit.words(junction.id, junction.elevation / units.length.size, 0))
        if junction.position:
            edit.add("COORDINATES", edit.words(junction.id, *junction.position))
    diameter = valve.diameter / units.diameter.size
    edit.add("VALVES", edit.words(valve.id, valve.start, valve.end, diameter, "PRV", setting, 0))
