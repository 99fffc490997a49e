"""Taking links out of the hands of a model's controls, rules and speed patterns."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, field

from hydro_opt.files.inp.document import InpLine, matches
from hydro_opt.files.inp.editing import Edit, is_ours

_ACTION_LINK = 2  # THEN PUMP id STATUS IS OPEN
_IDLE = (b"STATUS", b"IS", b"ACTIVE")  # an action that EPANET accepts and never acts on


@dataclass
class _RuleText:
    lines: list[InpLine] = field(default_factory=list)
    actions: dict[bytes, list[InpLine]] = field(default_factory=lambda: {b"THEN": [], b"ELSE": []})


def take_over(edit: Edit, links: Sequence[str]) -> list[str]:
    """Remove all that acts on these links, and return notes on what went."""
    document = edit.document
    ids = {link.encode(document.encoding) for link in links}
    controls = [line for line in document.lines("CONTROLS") if line.tokens[1] in ids]
    for line in controls:
        edit.remove(line)
    counts = {
        "control": len(controls),
        "rule action": sum(_trim_rule(edit, rule, ids) for rule in _rules(document.lines("RULES"))),
        "speed pattern": sum(
            _remove_speed_pattern(edit, line)
            for line in document.lines("PUMPS")
            if line.tokens[0] in ids
        ),
    }
    gone = [f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count]
    return [f"The schedule takes the place of {', '.join(gone)}."] if gone else []


def _remove_speed_pattern(edit: Edit, line: InpLine) -> bool:
    pairs = [line.tokens[at : at + 2] for at in range(3, len(line.tokens), 2)]
    kept = [pair for pair in pairs if not matches(pair[0], b"PATT")]
    if len(kept) < len(pairs):
        edit.replace(line, (*line.tokens[:3], *(token for pair in kept for token in pair)))
    return len(kept) < len(pairs)


def _rules(lines: Sequence[InpLine]) -> Iterator[_RuleText]:
    rule = _RuleText()
    branch: list[InpLine] | None = None
    for line in lines:
        keyword = line.tokens[0]
        if matches(keyword, b"RULE"):
            yield rule
            rule, branch = _RuleText(), None
        elif matches(keyword, *rule.actions):
            branch = rule.actions[b"THEN" if matches(keyword, b"THEN") else b"ELSE"]
        rule.lines.append(line)
        if branch is not None and matches(keyword, b"AND", *rule.actions):
            branch.append(line)
    yield rule


def _trim_rule(edit: Edit, rule: _RuleText, ids: Set[bytes]) -> int:
    """Remove a rule's actions on these links, keep the others working, and count the removed."""
    actions = [line for branch in rule.actions.values() for line in branch]
    working = [line for line in actions if not (is_ours(line) and line.tokens[3:] == _IDLE)]
    removed = [line for line in working if line.tokens[_ACTION_LINK] in ids]
    if not removed:
        return 0
    for line in rule.lines if len(removed) == len(working) else removed:
        edit.remove(line)
    if len(removed) == len(working):
        return len(removed)
    for keyword, branch in rule.actions.items():
        kept = [line for line in branch if line not in removed]
        if kept and kept[0] is not branch[0]:
            edit.replace(kept[0], (keyword, *kept[0].tokens[1:]))
        elif not kept and keyword == b"THEN":
            # ELSE needs a THEN. Negating the premises instead would not be exact: some are
            # false both ways, such as any on the fill time of a tank that is draining.
            idle = (keyword, *branch[0].tokens[1:3], *_IDLE)
            edit.replace(branch[0], idle, remark=b"does nothing, but ELSE needs a THEN")
    return len(removed)
