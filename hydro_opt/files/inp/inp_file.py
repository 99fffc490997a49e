"""A model that EPANET has accepted: its text and its graph."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hydro_opt.files.inp.document import Document
from hydro_opt.network.graph import Network, Reader
from hydro_opt.study.provenance import Checksum


@dataclass(frozen=True)
class InpFile:
    """A model as read.

    `text` is the user's file, decoded. `inp` is the model as EPANET should run it, with our
    corrections, in `encoding`. `notes` are warnings for the user, and `name` is for messages.
    `checksums` are of the file, and of the other inputs that were written into it. `reader` says
    which of the two readers gave the graph its elements.
    """

    name: str
    path: Path | None
    text: str = field(repr=False)
    encoding: str
    network: Network = field(repr=False)
    notes: tuple[str, ...]
    inp: bytes = field(repr=False)
    checksums: tuple[Checksum, ...] = ()
    reader: Reader = "epanet"

    @cached_property
    def document(self) -> Document:
        """The lines of `inp`, found once for all patches."""
        return Document(self.inp, self.name, self.encoding)
