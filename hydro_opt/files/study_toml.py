"""A TOML file's text: its keys, the line of each, and plain words for what TOML refuses."""

import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from hydro_opt.errors import InputError
from hydro_opt.files.table.text import decode, read_bytes
from hydro_opt.study.faults import Key, StudyFault

_MOST_BYTES = 5_000_000
_PART = r"""(?:[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*')"""
_NAME = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HINTS = (
    (r"^[^#]*[\u2018-\u201e]", 'It has curly quotes, as a word processor types them. Use " only.'),
    (r'=\s*"[^"]*\\', "In a path use /, or put single quotes around it: 'C:\\data\\prices.csv'."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\s*(#|$)", "Write true or false, in lower case."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write decimals with a point, such as 0.25."),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"^\s*\[[^\]\"']*[^\w\s.\[\]\"'-][^\]]*\]", 'Put such an id in quotes: [pumps.id."P/1"].'),
    (r"^\s*\[[^\]\"']*\w\s+\w", 'Put an id with spaces in quotes: [pumps.id."Pump 1"].'),
    (r"^\s*(;|//)", "A comment begins with #."),
    (r"^\s*\w+\s*:", "Write key = value, with an equals sign."),
    (r"=\s*(#|$)", "The key has no value."),
    (r"=\s*[^\s\"'\[{]", 'Text, times and numbers with a unit go in quotes: "30 min".'),
)


def read_text(path: Path) -> str:
    """Return a file's text, with plain line endings."""
    return re.sub(r"\r\n?", "\n", decode(read_bytes(path, _MOST_BYTES), str(path)))


def parse_toml(path: Path, text: str) -> tuple[dict[str, Any], str]:
    """Return a file's keys, and its text as it was understood."""
    try:
        return tomllib.loads(text), text
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply.") from None
    except ValueError as error:
        refusal = error
    try:
        # Text pasted from a web page or a word processor has spaces that TOML does not know.
        text = re.sub("[\u00a0\u202f]", " ", re.sub("[\u200b\ufeff]", "", text))
        return tomllib.loads(text), text
    except (ValueError, RecursionError):
        raise InputError(_explained(path, text, str(refusal))) from None


def _explained(path: Path, text: str, cause: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", cause)
    if place is None:
        return f"{path} is not valid TOML: {cause}. A quote or a bracket may be left open."
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    hint = next((hint for sign, hint in _HINTS if re.search(sign, line)), "")
    if re.search("twice|overwrite|redefine", cause):
        hint = "Each key and each table may appear only once."
    cause = cause.replace(place[0], "")
    return f"{path}, line {place[1]}: {line!r} is not valid TOML ({cause}). {hint}".strip()


def located(faults: list[StudyFault], text: str, model_name: str) -> list[StudyFault]:
    """Give each fault its line and the model's name, and put them in the order of the file."""
    lines, placed = _key_lines(text), []
    for fault in faults:
        written = (fault.key[:length] for length in range(len(fault.key), 0, -1))
        line = next((lines[key] for key in written if key in lines), None)
        cause = fault.cause.replace("the model has no", f"{model_name} has no")
        placed.append(StudyFault(fault.key, cause, line))
    return sorted(placed, key=lambda fault: fault.line or 0)


def _key_lines(text: str) -> dict[Key, int]:
    """Return the line on which each table and key of some valid TOML first appears."""
    lines: dict[Key, int] = {}
    entries: Counter[Key] = Counter()
    table: Key = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if heading := re.match(rf"\s*(\[\[?)\s*({_NAME})\s*\]\]?\s*(#|$)", line):
            key = table = _parts(heading[2])
            if heading[1] == "[[":
                key = table = (*key, entries[key])
                entries[key[:-1]] += 1
        elif assignment := re.match(rf"\s*({_NAME})\s*=", line):
            key = (*table, *_parts(assignment[1]))
        else:
            continue
        for length in range(1, len(key) + 1):
            lines.setdefault(key[:length], number)
    return lines


def _parts(name: str) -> Key:
    return tuple(part.strip("\"'") for part in re.findall(_PART, name))
