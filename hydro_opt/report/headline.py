"""What comes first: the figures, and what to know before signing."""

from collections.abc import Iterator

from hydro_opt.analysis.design import Figure
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.report import wording

_WATER_COUNTED = (
    "The tanks end the {} with more or less water than today, and the second figure counts that."
)


def figures(outcome: Outcome) -> list[Figure]:
    """Return the saving and the costs, or else a design's own figures."""
    return list(outcome.design.figures if outcome.design else _costs(outcome))


def _costs(outcome: Outcome) -> Iterator[Figure]:
    def of_today(share: float | None) -> str:
        return "" if share is None else f"{wording.percent(share)} of today's"

    saving, daily = wording.proven_saving(outcome), wording.per_day(outcome)
    if saving and daily:
        shares = {"": saving.share, ", water counted": saving.net_share}
        for money, (how, share) in zip(
            (saving.amount, saving.net_amount), shares.items(), strict=True
        ):
            label = f"{'Extra cost' if round(money, 2) < 0 else 'Saving'}{daily}{how}"
            yield Figure(label, wording.money(abs(money), outcome), of_today(share and abs(share)))
    elif saving:
        water = wording.stored_water(saving, outcome.problem.network)
        net = wording.money(saving.net_amount, outcome)
        yield Figure("Saving", wording.money(saving.amount, outcome), of_today(saving.share))
        yield Figure("Stored water", water, "at the end, against today")
        yield Figure("Saving, water counted", net, of_today(saving.net_share))
    if not outcome.verdict.fault:
        yield Figure(
            ("Energy" if outcome.problem.billing.source == "none" else "Cost") + daily,
            wording.money(outcome.verdict.bill.cost, outcome),
            f"{'the mean of' if daily else 'over'} {wording.horizon(outcome)}"
            f"{'' if outcome.accepted else ', missing limits'}",
        )
    if today := wording.today(outcome):
        cost = wording.money(today.bill.cost, outcome)
        yield Figure(f"Today,{daily}" if daily else "Today", cost, "the model as it stands")
    for measure in wording.measures(outcome) if not outcome.verdict.fault else ():
        amount, _, against_today = wording.amount_sentence(measure, outcome).partition("; ")
        yield Figure(measure.title + daily, amount.removesuffix(daily), against_today)


def remarks(outcome: Outcome) -> list[str]:
    """Return the sentences that go under the figures."""
    broken = "This run describes no real network" if outcome.verdict.fault else ""
    if outcome.design:
        return [*outcome.design.remarks, *filter(None, [broken and f"{broken}."])]
    saving = wording.proven_saving(outcome)
    no_baseline = outcome.baseline_fault and not wording.as_it_stands(outcome)
    sentences = (
        saving and outcome.is_per_day and _WATER_COUNTED.format(wording.horizon(outcome)),
        saving and saving.valuation,
        wording.today_sentence(outcome),
        no_baseline and "The model as it stands is no baseline, so no saving is shown.",
        broken and f"{broken}, so it has no cost; the plots show how it fails.",
    )
    return [sentence for sentence in sentences if sentence]


def cautions(outcome: Outcome) -> Iterator[tuple[str, str]]:
    """Yield what a signer should not miss: the id of a section, and a sentence from it."""
    if outcome.situation:
        yield "situation", wording.situation_sentence(outcome.situation, outcome)
    if outcome.eased:
        count = len(outcome.eased)
        verb = "was" if count == 1 else "were"
        yield "changes", f"{wording.counted(count, 'default limit')} {verb} eased."
    for side in outcome.side_replays:
        if side.verdict is None:
            yield "replays", f"The replay \u201c{side.name}\u201d was not run."
        elif side.verdict.violations and outcome.accepted:
            missed = wording.counted(len(side.verdict.violations), "limit")
            first = side.verdict.violations[0].message.partition(". ")[0].removesuffix(".")
            yield "replays", f"The replay \u201c{side.name}\u201d misses {missed}. {first}."
    if outcome.safety:
        yield "band", wording.safety_sentence(outcome.safety, outcome)
    if outcome.robustness:
        yield from (("stress", line) for line in wording.stress_sentences(outcome.robustness))
    if outcome.warnings:
        notes = f"{len(outcome.warnings)} warnings and notes" if outcome.warnings[1:] else "note"
        yield "changes", f"Read the {notes} near the end of the report."
