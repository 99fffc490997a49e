"""A copy of a model in a form that WNTR can read.

WNTR wants whole keywords, no quotes and nothing that is new in EPANET 2.3. Only the form changes:
where WNTR takes the same words to mean something else, it does so in the copy too.
"""

from collections.abc import Iterable, Iterator, Mapping

from hydro_opt.epanet.wntr_reader import WntrText
from hydro_opt.files.inp.document import LINK_SECTIONS, NODE_SECTIONS, Document, InpLine
from hydro_opt.network.differences import wntr_id
from hydro_opt.network.units import PER_CFS

Words = list[str]

# WNTR refuses a model with [LEAKAGE], as it cannot hold that.
ELEMENT_SECTIONS = (
    *("OPTIONS", *NODE_SECTIONS, *LINK_SECTIONS),
    *("DEMANDS", "EMITTERS", "STATUS", "PATTERNS", "CURVES", "LEAKAGE"),
)
OPERATION_SECTIONS = ("TIMES", "ENERGY", "CONTROLS", "RULES")
# WNTR reads so many lines, or bytes, in well under a second. The choice of reader goes by size and
# never by the clock, so that it is the same in every run.
MOST_LINES, MOST_BYTES = 10_000, 3_000_000

# The options that WNTR knows, by the letters that EPANET looks at in their first two words.
_OPTIONS = {
    ("UNIT", ""): "UNITS",
    ("PRES", "EXP"): "PRESSURE EXPONENT",
    ("PRES", ""): "PRESSURE",
    ("HEADL", ""): "HEADLOSS",
    ("HEADE", ""): "HEADERROR",
    ("QUAL", ""): "QUALITY",
    ("VISC", ""): "VISCOSITY",
    ("DIFF", ""): "DIFFUSIVITY",
    ("SPEC", ""): "SPECIFIC GRAVITY",
    ("TRIAL", ""): "TRIALS",
    ("ACCU", ""): "ACCURACY",
    ("FLOWC", ""): "FLOWCHANGE",
    ("UNBA", ""): "UNBALANCED",
    ("PATT", ""): "PATTERN",
    ("DEMA", "MODEL"): "DEMAND MODEL",
    ("DEMA", ""): "DEMAND MULTIPLIER",
    ("MINI", ""): "MINIMUM PRESSURE",
    ("REQ", ""): "REQUIRED PRESSURE",
    ("EMIT", ""): "EMITTER EXPONENT",
    ("TOLE", ""): "TOLERANCE",
    ("CHECK", ""): "CHECKFREQ",
    ("MAXC", ""): "MAXCHECK",
    ("DAMP", ""): "DAMPLIMIT",
}
_STATUSES = ("OPEN", "CLOSED", "CV")
_MOST_WORDS = {"RESERVOIRS": 3, "TANKS": 9, "PIPES": 8}


def is_small_enough(document: Document) -> bool:
    """Whether WNTR reads a model soon enough."""
    names = (*ELEMENT_SECTIONS, *OPERATION_SECTIONS)
    spans = (section.lines for section in document.sections if section.name in names)
    size = sum(document.offsets[span.stop] - document.offsets[span.start] for span in spans)
    return size <= MOST_BYTES and document.count(*names) <= MOST_LINES


def wntr_text(document: Document) -> WntrText:
    """Return all of a model that bears on its hydraulics and its cost."""
    parts = (sections_of(document, names) for names in (ELEMENT_SECTIONS, OPERATION_SECTIONS))
    return WntrText(*map(as_text, parts))


def sections_of(document: Document, names: Iterable[str]) -> dict[str, list[Words]]:
    """Return the words of each line of some sections, as WNTR wants them."""
    sections = {
        name: [row for line in document.lines(name) for row in _rows(line, document)]
        for name in names
    }
    if "OPTIONS" in sections:
        options, patterns = sections["OPTIONS"], sections["PATTERNS"]
        options.insert(0, ["UNITS", "GPM"])
        options.sort(key=lambda row: row[0] != "UNITS")  # WNTR converts options as it goes
        # To EPANET, a default pattern that is not defined is a constant one.
        defaults = {row[1] for row in options if row[0] == "PATTERN"} - {"1"}
        patterns += [[name, "1"] for name in sorted(defaults - {row[0] for row in patterns})]
    return sections


def as_text(sections: Mapping[str, list[Words]]) -> str:
    """Write the sections that have lines."""
    return "".join(
        f"[{name}]\n" + "".join(f"{' '.join(row)}\n" for row in rows)
        for name, rows in sections.items()
        if rows
    )


def spelled_out(word: str, keywords: Iterable[str]) -> str:
    """Return the keyword that EPANET takes a word for, or else the word."""
    return next((keyword for keyword in keywords if word.upper().startswith(keyword[:4])), word)


def _rows(line: InpLine, document: Document) -> Iterator[Words]:
    section, encoding = line.section, document.encoding
    words = [wntr_id(token.decode(encoding, errors="replace")) for token in line.tokens if token]
    words = words[: _MOST_WORDS.get(section)]
    if not words:
        return
    if section == "OPTIONS":
        yield from _option(words)
        return
    if section == "STATUS":
        links = words[:1] if len(words) < 3 else _links_between(words[0], words[1], document)
        yield from ([link, spelled_out(words[-1], _STATUSES)] for link in links)
        return
    if section == "JUNCTIONS" and len(words) == 1:
        words.append("0")
    elif section == "PIPES" and len(words) > 6 and spelled_out(words[-1], _STATUSES) in _STATUSES:
        words[6:] = [*(words[6:-1] or ["0"]), spelled_out(words[-1], _STATUSES)]
    elif section == "PUMPS":
        words[3::2] = [spelled_out(w, ("HEAD", "POWER", "SPEED", "PATTERN")) for w in words[3::2]]
    elif section == "DEMANDS" and line.comment:
        words.append(f";{document.show(line.comment)}")  # its category
    elif section in ("ENERGY", "COORDINATES", "VERTICES", "TAGS") and len(words) < 3:
        return
    yield words


def _option(words: Words) -> Iterator[Words]:
    first, second = (word.upper() for word in [*words, ""][:2])
    stems = (stem for stem in _OPTIONS if first.startswith(stem[0]) and second.startswith(stem[1]))
    name = _OPTIONS.get(next(stems, ("", "")), "").split()
    values = words[len(name) :]
    if not name or not values:
        return
    if name == ["UNITS"]:
        values = ["LPS" if second == "SI" else spelled_out(second, PER_CFS)]
    elif name == ["PRESSURE"]:
        values = values[:1]
    elif name == ["QUALITY"] and second != "TRACE":
        values = values[:1] + [unit for unit in values[1:2] if unit.lower()[:2] in ("mg", "ug")]
    yield [*name, *values]


def _links_between(first: str, last: str, document: Document) -> list[str]:
    """Return the links of a range in [STATUS]. It goes by number if both its ends are numbers."""
    lines = (line for name in LINK_SECTIONS for line in document.lines(name))
    ids = [wntr_id(line.tokens[0].decode(document.encoding, errors="replace")) for line in lines]
    if first.isdecimal() and last.isdecimal():
        return [each for each in ids if each.isdecimal() and int(first) <= int(each) <= int(last)]
    return [each for each in ids if first <= each <= last]
