"""The verdict on a batch, with what qualifies it, from what `batch.json` holds."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hydro_opt.batches.job import NOT_RUN
from hydro_opt.problem.phrases import counted
from hydro_opt.report.wording import higher_peak

Data = Mapping[str, Any]


def noun(record: Data) -> str:
    """Return the word for one of the batch's scenarios."""
    return "day" if record["consecutive"] else "scenario"


def headline(record: Data) -> str:
    """Say all that the verdict rests on. Demand that is not served today comes before it."""
    word, sentence = verdict(record)
    return f"{unserved(record)} {word}. {sentence}".lstrip()


def is_qualified(record: Data) -> bool:
    """Whether an acceptance needs more said of it than that."""
    return bool(_having(record, "eased") or _having(record, "unserved_today"))


def unserved(record: Data) -> str:
    """Say where and how often today's operation leaves demand without water, if it ever does."""
    rows = _having(record, "unserved_today")
    return f"{rows[0]['unserved_today']} {_how_often(rows, record)}" if rows else ""


def verdict(record: Data) -> tuple[str, str]:
    """Return a heading, and sentences on how many scenarios have a schedule, and at what limits."""
    rows, unit = record["scenarios"], noun(record)
    accepted = sum(row["accepted"] for row in rows)
    sentence = f"EPANET accepts the schedule of {accepted} of {counted(len(rows), unit)}."
    if eased := _having(record, "eased"):
        sentence += f" Default limits were eased in {counted(len(eased), unit)}"
        most = max(eased, key=lambda row: row["eased"])
        if most["eased_limits"]:  # a scenario of an earlier version has only their number
            where = f", most in {most['name']}" if eased[1:] else ""
            sentence += f"{where}: {most['eased_limits']}"
        sentence += "."
    if record["stopped"]:
        waiting = counted(sum(row["status"] == NOT_RUN for row in rows), unit)
        return "Stopped", f"{record['stopped']} {sentence} Run it again for the other {waiting}."
    if not accepted:
        return "Not accepted", sentence
    word = "Accepted" if record["accepted"] else "Partly accepted"
    return word + " with eased limits" * bool(eased), sentence


def cautions(record: Data) -> Iterator[str]:
    """Yield the limits that today's operation misses, and any rise in peak power."""
    rows = record["scenarios"]
    if missing := [row for row in rows if row["baseline_accepted"] is False]:
        named = missing[0]["baseline_misses"] or "Today's operation misses a limit."
        yield f"{named} {_how_often(missing, record)}"
    compared = (row for row in rows if None not in (row["peak_kw"], row["baseline_peak_kw"]))
    if higher := [row for row in compared if higher_peak(row["peak_kw"], row["baseline_peak_kw"])]:
        most = max(higher, key=lambda row: row["peak_kw"] - row["baseline_peak_kw"])
        yield (
            f"Peak power rises in {counted(len(higher), noun(record))}, most in {most['name']}: "
            f"{higher_peak(most['peak_kw'], most['baseline_peak_kw'])}."
        )


def _having(record: Data, key: str) -> list[Data]:
    return [row for row in record["scenarios"] if row[key]]


def _how_often(rows: Sequence[Data], record: Data) -> str:
    first = f"That is in {rows[0]['name']}"
    return f"{first}, one of {len(rows)} such {noun(record)}s." if rows[1:] else f"{first}."
