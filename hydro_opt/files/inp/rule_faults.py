"""What is wrong with a line of [RULES] that EPANET refuses. EPANET says only "syntax error"."""

import math
from collections.abc import Sequence

from hydro_opt.files.inp.document import Document, InpLine, matches, number_in

_NODES = (b"NODE", b"JUNC", b"RESER", b"TANK")
_LINKS = (b"LINK", b"PIPE", b"PUMP", b"VALVE")
_RELATIONS = (b"=", b"<", b">", b"IS", b"NOT", b"BELOW", b"ABOVE")
_STATUSES = (b"OPEN", b"CLOSED", b"ACTIVE")
# Of any other quantity, EPANET compares only four letters.
_IN_FULL = (b"CLOCKTIME", b"GRADE", b"LEVEL", b"STATUS")
_CLAUSES = (b"RULE", b"IF", b"AND", b"OR", b"THEN", b"ELSE", b"PRIO", b"DISABLED")
# The parts of a rule after which each clause may stand.
_FOLLOWS = {
    b"IF": (b"RULE",),
    b"OR": (b"IF",),
    b"AND": (b"IF", b"THEN", b"ELSE"),
    b"THEN": (b"IF",),
    b"ELSE": (b"THEN",),
    b"PRIO": (b"THEN", b"ELSE"),
    b"DISABLED": (b"THEN", b"ELSE", b"PRIO"),
}
_ORDER = (
    "A rule is RULE and a name, one IF with any AND or OR, one THEN with any AND, and then "
    "perhaps ELSE and PRIORITY"
)
_CONDITION = "A condition reads like IF TANK T1 LEVEL ABOVE 4 or IF SYSTEM CLOCKTIME >= 7:30 AM"
_ACTION = "An action reads like THEN PUMP P1 STATUS IS OPEN or THEN VALVE V1 SETTING IS 30"


def rules_in(document: Document) -> list[list[InpLine]]:
    """Return the lines of each rule. The first lacks a RULE line if the section does."""
    rules: list[list[InpLine]] = []
    for line in document.lines("RULES"):
        if not rules or _clause(line) == b"RULE":
            rules.append([])
        rules[-1].append(line)
    return rules


def rule_up_to(document: Document, line: InpLine) -> list[InpLine]:
    """Return the lines of a rule, as far as one of them."""
    rule = next(rule for rule in rules_in(document) if rule[-1].index >= line.index)
    return [each for each in rule if each.index <= line.index]


def rule_name(document: Document, rule: Sequence[InpLine]) -> str | None:
    """Return a rule's name as it is written, such as `RULE 2`."""
    if _clause(rule[0]) != b"RULE" or len(rule[0].tokens) < 2:
        return None
    return "RULE " + document.show(b" ".join(rule[0].tokens[1:]), 40).strip()


def rule_advice(document: Document, rule: Sequence[InpLine]) -> str | None:
    """Say how the last of these lines of a rule should read, if its form is wrong."""
    *before, line = rule
    clause, words = _clause(line), line.tokens
    if clause == b"RULE":
        if len(words) == 1:
            return "RULE needs a name"
        return "A rule's name is one word, and only a comment may follow it"
    if not before:
        return "A rule must begin with RULE and a name"
    if clause is None:
        return (
            f"A line of a rule begins with IF, AND, OR, THEN, ELSE or PRIORITY, and not with "
            f"{document.show(words[0])}. A comment begins with a semicolon"
        )
    part = _part(before)
    if part not in _FOLLOWS[clause]:
        return f"{document.show(words[0])} cannot stand here. {_ORDER}"
    if clause == b"PRIO":
        return "PRIORITY needs a number"
    if any(word.upper() in (b"AND", b"OR", b"THEN", b"ELSE") for word in words[3:]):
        return "Each IF, AND, OR, THEN and ELSE needs a line of its own"
    if clause in (b"IF", b"OR") or (clause == b"AND" and part == b"IF"):
        return _of_condition(document, words)
    return _of_action(document, words)


def rule_surprises(document: Document) -> list[str]:
    """Warn of rules that EPANET reads without complaint, and that can do nothing."""
    return [
        f"{rule_name(document, rule)} on line {document.number(rule[0])} has no THEN, so it does "
        "nothing."
        for rule in [rule for rule in rules_in(document) if b"THEN" not in map(_clause, rule)][:5]
    ]


def first_misplaced(document: Document) -> InpLine | None:
    """Return the first clause that stands where it may not. Its words may well occur before."""
    for rule in rules_in(document):
        part = None
        for line in rule:
            if (clause := _clause(line)) in _FOLLOWS and part not in _FOLLOWS[clause]:
                return line
            part = _part([line]) or part
    return None


def _part(lines: Sequence[InpLine]) -> bytes | None:
    """Return the clause that begins the part of a rule in which these lines end."""
    return next((x for x in map(_clause, reversed(lines)) if x not in (b"AND", b"OR")), None)


def _clause(line: InpLine) -> bytes | None:
    return next((word for word in _CLAUSES if matches(line.tokens[0], word)), None)


def _of_condition(document: Document, words: Sequence[bytes]) -> str | None:
    subject = b"".join(words[1:2])
    if not matches(subject, b"SYST", *_NODES, *_LINKS):
        return f"Name the kind of thing first, such as TANK, JUNCTION, PUMP or SYSTEM. {_CONDITION}"
    of_system = matches(subject, b"SYST")
    rest = words[2 if of_system else 3 :]
    if len(rest) < 3 or len(words) > 6:
        return f"{_CONDITION}, with spaces between the words and no unit after a value"
    quantity, relation, value = rest[0], rest[1], rest[-1]
    if of_system:
        known = "DEMAND, TIME or CLOCKTIME"
    elif matches(subject, *_LINKS):
        known = "FLOW, STATUS or SETTING"
    elif matches(subject, b"JUNC"):
        known = "DEMAND, HEAD, GRADE, LEVEL or PRESSURE"
    else:
        known = "LEVEL, HEAD, GRADE, PRESSURE, DEMAND, FILLTIME or DRAINTIME"
    names = known.replace(" or", ",").encode().split(b", ")
    stems = (name if name in _IN_FULL else name[:4] for name in names)
    if not matches(quantity, *stems):
        return f"{document.show(subject)} takes {known}, and not {document.show(quantity)}"
    if not matches(relation, *_RELATIONS):
        return f"{document.show(relation)} is none of =, <>, <, >, <=, >=, IS, NOT, BELOW and ABOVE"
    if matches(quantity, b"TIME", b"CLOC"):
        return "A time is in hours or h:mm, such as 7.5 or 19:30, or up to 12:59 with AM or PM"
    only_tanks = "Only a tank has that time" if matches(quantity, b"FILL", b"DRAI") else None
    return _of_value(document, value) or only_tanks


def _of_action(document: Document, words: Sequence[bytes]) -> str | None:
    if len(words) != 6 or not matches(words[1], *_LINKS):
        return _ACTION
    if number_in(words[5]) < 0:
        return "A setting cannot be below 0"
    return _of_value(document, words[5])


def _of_value(document: Document, value: bytes) -> str | None:
    if matches(value, *_STATUSES) or not math.isnan(number_in(value)):
        return None
    if not math.isnan(number_in(value.replace(b",", b"."))):
        return "Write decimals with a point"
    return f"The value is OPEN, CLOSED, ACTIVE or a plain number, and not {document.show(value)}"
