"""Write the manual's tables of keys from the schema. Run it as `python docs/keys.py`.

A page asks for a table with the line `<!-- keys: PumpKeys -->`, and the table follows that line.
"""

import datetime
import json
import re
from collections.abc import Iterator
from pathlib import Path

from pydantic.fields import FieldInfo

from hydro_opt.problem.phrases import minutes
from hydro_opt.study import schema, state  # noqa: F401 - they define the tables
from hydro_opt.study.clock import WEEKDAYS
from hydro_opt.study.tables import Keys

REQUEST = re.compile(r"<!-- keys: (\w+) -->\n(?:\|.*\n)*")


def table_of(name: str) -> str:
    """Return the keys of the class of this name, other than its overrides by id."""
    keys = next(each for each in _kinds_of(Keys) if each.__name__ == name)
    rows = [
        f"| `{key}` | {_meaning(field)} | {_default(field)} |".replace("|  |", "| |")
        for key, field in keys.model_fields.items()
        if key != "id"
    ]
    return "\n".join(
        [f"<!-- keys: {name} -->", "| Key | Meaning | Default |", "|---|---|---|", *rows, ""]
    )


def _kinds_of(table: type[Keys]) -> Iterator[type[Keys]]:
    for kind in table.__subclasses__():
        yield kind
        yield from _kinds_of(kind)


def brought_up_to_date(page: str) -> str:
    """Return a page with all its tables written anew."""
    return REQUEST.sub(lambda request: table_of(request[1]), page)


def _meaning(field: FieldInfo) -> str:
    text = " ".join((field.description or "").split()).removesuffix(".")
    return re.sub(r'\[[^]]*, [^]]*\]|"[^"]*"', r"`\g<0>`", text)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, ()):
        return ""
    if isinstance(field.default, datetime.timedelta):
        return minutes(field.default.total_seconds())
    value = "all" if field.default == WEEKDAYS else field.default
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_bytes(brought_up_to_date(path.read_text(encoding="utf-8")).encode())
