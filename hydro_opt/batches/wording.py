"""A batch's record in words, for the terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from hydro_opt.batches.job import NOT_RUN
from hydro_opt.report.wording import counted, percent

Data = Mapping[str, Any]


def verdict(record: Data) -> tuple[str, str]:
    """Return a heading, and a sentence on how many scenarios have a schedule."""
    rows = record["scenarios"]
    accepted, noun = sum(row["accepted"] for row in rows), _noun(record)
    sentence = f"EPANET accepts the schedule of {accepted} of {counted(len(rows), noun)}."
    if record["stopped"]:
        waiting = counted(sum(row["status"] == NOT_RUN for row in rows), noun)
        return "Stopped", f"{record['stopped']} {sentence} Run it again for the other {waiting}."
    word = "Accepted" if record["accepted"] else "Partly accepted" if accepted else "Not accepted"
    return word, sentence


def money(amount: float, total: Data) -> str:
    """Write a cost. Models name no currency; where there are no prices, the cost is energy."""
    return f"{round(amount, 2) + 0.0:.2f}{'' if total['priced'] else ' kWh'}"


def with_share(amount: float, share: float | None, total: Data) -> str:
    """Write a saving with its share of today's cost, if it has one."""
    return money(amount, total) + ("" if share is None else f" ({percent(share)})")


def saving(total: Data) -> str:
    """Say what a group saves."""
    if not total["compared"]:
        return "nothing to compare with today."
    return (
        f"{with_share(total['saving'], total['saving_share'], total)} of today's "
        f"{money(total['baseline_cost'], total)}, over {total['compared']} of "
        f"{counted(total['scenarios'], 'scenario')}; "
        f"{with_share(total['net_saving'], total['net_share'], total)} with stored water counted."
    )


def left_out(record: Data) -> list[Data]:
    """Return the scenarios that were run, but are in no total."""
    return [r for r in record["scenarios"] if r["saving"] is None and r["status"] != NOT_RUN]


def warnings(record: Data) -> list[str]:
    """Return the commonest warnings, each with the number of scenarios that have it."""
    rows, noun = record["scenarios"], _noun(record)
    lines = []
    if missing := sum(row["baseline_accepted"] is False for row in rows):
        lines.append(f"Today's operation misses a limit in {counted(missing, noun)}.")
    if eased := sum(bool(row["eased"]) for row in rows):
        lines.append(f"A default limit was eased in {counted(eased, noun)}.")
    return lines + [
        f"{each['message']} ({counted(each['scenarios'], noun)})" for each in record["warnings"]
    ]


def _noun(record: Data) -> str:
    return "day" if record["consecutive"] else "scenario"
