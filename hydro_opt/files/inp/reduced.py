"""Writing a reduction into the user's own text."""

from collections.abc import Iterable, Sequence, Set

from hydro_opt.files.inp.document import NODE_SECTIONS, Document, InpLine, join, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.network.graph import Junction, Network, Pipe

# The sections whose lines begin with the id of one node, or of one link.
_BY_NODE = ("JUNCTIONS", "DEMANDS", "EMITTERS", "SOURCES", "MIXING", "COORDINATES")
_BY_LINK = ("PIPES", "LEAKAGE", "ROUGHNESS", "VERTICES")
_LABEL_ANCHOR = 3
_LONGEST_REMARK = 200  # characters, so that a line stays within EPANET's length


def needed_by_text(model: InpFile) -> set[str]:
    """Return the ids that a reduction must keep for reasons that only the text shows."""
    document, network = model.document, model.network
    clauses = [
        line.tokens
        for line in document.lines("RULES")
        if len(line.tokens) > 3 and not matches(line.tokens[1], b"SYST")
    ]
    traces = [
        line.tokens[2]
        for line in document.lines("OPTIONS")
        if len(line.tokens) > 2
        and matches(line.tokens[0], b"QUAL")
        and matches(line.tokens[1], b"TRACE")
    ]
    last_node = max(line.index for name in NODE_SECTIONS for line in document.lines(name))
    tokens = [
        *traces,
        *(clause[2] for clause in clauses),
        *(line.tokens[0] for line in document.lines("SOURCES")),
        # A pipe cannot be led to a node that is defined below it.
        *(line.tokens[0] for line in document.lines("PIPES") if line.index < last_node),
    ]
    ids = {token.decode(document.encoding, errors="replace") for token in tokens}
    # A junction whose demand a rule reads must not take over its neighbours'.
    read = {clause[2] for clause in clauses if matches(clause[3], b"DEMA")}
    for link in network.links:
        leaks = isinstance(link, Pipe) and link.leaks
        if leaks or read & _encoded((link.start, link.end), document):
            ids.add(link.id)
    return {name for name in ids if name in network.node_index or name in network.link_index}


def write_reduced(model: InpFile, reduced: Network) -> bytes:
    """Return the model's text with only the lines of removed and changed elements touched."""
    document, original = model.document, model.network
    edit = _Rewrite(document)
    nodes = _encoded(original.node_index.keys() - reduced.node_index.keys(), document)
    links = _encoded(original.link_index.keys() - reduced.link_index.keys(), document)
    _remove_elements(edit, nodes, links)
    _trim_report(edit, nodes, links)
    _free_labels(edit, nodes)
    junctions = [node for node in reduced.junctions if node != original.node(node.id)]
    _write_demands(edit, junctions, reduced)
    pipes = [
        link for link in reduced.links if isinstance(link, Pipe) and link != original.link(link.id)
    ]
    _write_pipes(edit, pipes, reduced)
    return edit.apply()


class _Rewrite(Edit):
    """An edit without marks: old lines would fill the file, and a demand's comment is its name."""

    def remove(self, line: InpLine) -> None:
        self._changed[line.index] = []

    def put(self, line: InpLine, text: bytes) -> None:
        self._changed[line.index] = [text.rstrip(b"\r\n")]

    def _write(self, tokens: Sequence[bytes], remark: bytes) -> bytes:
        encoding = self.document.encoding
        shortened = remark.decode(encoding, errors="ignore")[:_LONGEST_REMARK]
        return join(tokens, shortened.encode(encoding))

    def _end_of(self, name: str) -> int | None:
        index = super()._end_of(name)
        last_junction = self.document.lines("JUNCTIONS")[-1].index
        return index if index is not None and index > last_junction else None


def _encoded(ids: Iterable[str], document: Document) -> set[bytes]:
    return {name.encode(document.encoding) for name in ids}


def _remove_elements(edit: Edit, nodes: Set[bytes], links: Set[bytes]) -> None:
    """Remove the lines about one element. A range of ids holds whether or not its ends exist."""
    lines = edit.document.lines
    named = [
        *((line, 0, nodes) for section in _BY_NODE for line in lines(section)),
        *((line, 0, links) for section in _BY_LINK for line in lines(section)),
        *((line, 0, nodes) for line in lines("QUALITY") if len(line.tokens) == 2),
        *((line, 0, links) for line in lines("STATUS") if len(line.tokens) == 2),
    ]
    for line in lines("REACTIONS"):
        if len(line.tokens) == 3 and matches(line.tokens[0], b"BULK", b"WALL", b"TANK"):
            named.append((line, 1, nodes if matches(line.tokens[0], b"TANK") else links))
    for line in lines("TAGS"):
        if len(line.tokens) > 1:
            named.append((line, 1, nodes if matches(line.tokens[0], b"NODE") else links))
    for line, place, gone in named:
        if line.tokens[place] in gone:
            edit.remove(line)


def _trim_report(edit: Edit, nodes: Set[bytes], links: Set[bytes]) -> None:
    for line in edit.document.lines("REPORT"):
        keyword, *listed = line.tokens
        if matches(keyword, b"NODE", b"LINK"):
            gone = nodes if matches(keyword, b"NODE") else links
            left = [name for name in listed if name not in gone]
            if len(left) < len(listed):
                edit.replace(line, *([(keyword, *left)] if left else []))


def _free_labels(edit: _Rewrite, nodes: Set[bytes]) -> None:
    for line in edit.document.lines("LABELS"):
        if len(line.tokens) > _LABEL_ANCHOR and line.tokens[_LABEL_ANCHOR] in nodes:
            data, semicolon, comment = line.text.partition(b";")
            anchor = line.tokens[_LABEL_ANCHOR]
            quoted = b'"%s"' % anchor
            label = data.rpartition(quoted if data.rstrip().endswith(quoted) else anchor)[0]
            edit.put(line, label + semicolon + comment)


def _write_demands(edit: Edit, junctions: Sequence[Junction], network: Network) -> None:
    document = edit.document
    changed = _encoded([junction.id for junction in junctions], document)
    for line in document.lines("JUNCTIONS"):
        if line.tokens[0] in changed and len(line.tokens) > 2:
            edit.replace(line, line.tokens[:2])
    for line in document.lines("DEMANDS"):
        if line.tokens[0] in changed:
            edit.remove(line)
    for junction in junctions:
        for demand in junction.demands:
            words = [junction.id, _number(demand.base / network.units.flow.size)]
            words += [demand.pattern.id] if demand.pattern else []
            tokens = [word.encode(document.encoding) for word in words]
            edit.add("DEMANDS", tokens, demand.category.encode(document.encoding, errors="replace"))


def _write_pipes(edit: Edit, pipes: Sequence[Pipe], network: Network) -> None:
    document, units = edit.document, network.units
    changed = {pipe.id.encode(document.encoding): pipe for pipe in pipes}
    roughness_size = units.length.size / 1000 if network.options.head_loss == "D-W" else 1.0
    for line in document.lines("PIPES"):
        if pipe := changed.get(line.tokens[0]):
            length, diameter = pipe.length / units.length.size, pipe.diameter / units.diameter.size
            sizes = map(
                _number, (length, diameter, pipe.roughness / roughness_size, pipe.minor_loss)
            )
            words = (pipe.id, pipe.start, pipe.end, *sizes, "Open")
            edit.replace(line, [word.encode(document.encoding) for word in words])
    for line in document.lines("VERTICES"):
        if line.tokens[0] in changed:
            edit.remove(line)


def _number(value: float) -> str:
    return f"{value:.12g}"
