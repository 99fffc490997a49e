"""Writing pipes' sizes into the user's own text."""

import math
from collections.abc import Mapping

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.pipe_catalogue import Size, roughness_unit
from hydro_opt.network.graph import Network, Pipe

# The places on a line of [PIPES]. EPANET has a default for each value from the length on.
_LENGTH, _DIAMETER, _ROUGHNESS = 3, 4, 5


def with_sizes(document: Document, network: Network, sizes: Mapping[str, Size]) -> bytes:
    """Return the text with these sizes. A pipe that has its size already keeps its line."""
    edit, units = Edit(document), network.units
    scales = (units.length.size, units.diameter.size, roughness_unit(network).size)
    lines = {line.tokens[0]: line for line in document.lines("PIPES")}
    for name, size in sizes.items():
        pipe, line = network.link(name), lines.get(name.encode(document.encoding))
        if line is None or not isinstance(pipe, Pipe):
            raise InputError(f"{document.name} has no line for a pipe {name!r}.")
        old = (pipe.length, pipe.diameter, pipe.roughness)
        new = (pipe.length, size.diameter, size.roughness or pipe.roughness)
        tokens = list(line.tokens)
        for place, before, after, scale in zip(
            (_LENGTH, _DIAMETER, _ROUGHNESS), old, new, scales, strict=True
        ):
            if place >= len(tokens) or not math.isclose(before, after, rel_tol=1e-9):
                tokens[place : place + 1] = [b"%.10g" % (after / scale)]
        if tuple(tokens) != line.tokens:
            edit.replace(line, tokens)
    return edit.apply()
