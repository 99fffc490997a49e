"""The multiplier of all a model's demands."""

from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.tokens import matches


def with_demand_multiplier(inp: bytes, multiplier: float) -> bytes:
    """Return a model's text with this demand multiplier, and no other change."""
    edit = Edit(Document(inp, "the model", "latin-1"))
    for line in edit.document.lines("OPTIONS"):
        if matches(line.tokens[0], b"DEMA") and not matches(b"".join(line.tokens[1:2]), b"MODEL"):
            edit.remove(line)
    edit.add("OPTIONS", (b"DEMAND", b"MULTIPLIER", b"%.12g" % multiplier))
    return edit.apply()
