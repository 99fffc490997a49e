"""What comes first: the figures, and what to know before signing."""

from collections.abc import Iterator

from hydro_opt.analysis.design import Figure
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.problem.phrases import first_sentence
from hydro_opt.report import wording

_WATER_COUNTED = (
    "The tanks end the {} with more or less water than today, and the second figure counts that."
)


def figures(outcome: Outcome) -> list[Figure]:
    """Return the saving and the costs, or else a design's own figures."""
    return list(outcome.design.figures if outcome.design else _costs(outcome))


def _costs(outcome: Outcome) -> Iterator[Figure]:
    def saved(amount: float, share: float | None, how: str = "") -> Figure:
        label = f"{'Extra cost' if round(amount, 2) < 0 else 'Saving'}{daily}{how}"
        of_today = "" if share is None else f"{wording.percent(abs(share))} of today's"
        return Figure(label, wording.money(abs(amount), outcome), of_today)

    saving, daily = wording.proven_saving(outcome), wording.per_day(outcome)
    if saving:
        yield saved(saving.amount, saving.share)
        if not daily:
            water = wording.stored_water(saving, outcome.problem.network)
            yield Figure("Stored water", water, "at the end, against today")
        yield saved(saving.net_amount, saving.net_share, ", water counted")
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
    fault = outcome.verdict.fault
    if outcome.design:
        return [*outcome.design.remarks, *["This run describes no real network."] * bool(fault)]
    saving = wording.proven_saving(outcome)
    sentences = (
        saving and outcome.is_per_day and _WATER_COUNTED.format(wording.horizon(outcome)),
        saving and saving.valuation,
        fault and f"{wording.no_cost_sentence(outcome)} The plots show how the run fails.",
    )
    return [sentence for sentence in sentences if sentence]


def cautions(outcome: Outcome) -> Iterator[tuple[str, str]]:
    """Yield what the headline and the warnings leave unsaid, each with the id of its section.

    A sentence that stands nowhere else has none.
    """
    yield from (("", line) for line in wording.today_sentences(outcome))
    if peak := wording.peak_rise(outcome):
        yield "" if outcome.design else "power", f"Peak power rises to {peak}."
    if outcome.situation:
        yield "situation", wording.situation_sentence(outcome.situation, outcome)
    for side in outcome.side_replays:
        if side.verdict is None:
            yield "replays", f"The replay \u201c{side.name}\u201d was not run."
        elif side.verdict.violations and outcome.accepted:
            missed = wording.counted(len(side.verdict.violations), "limit")
            first = first_sentence(side.verdict.violations[0].message)
            yield "replays", f"The replay \u201c{side.name}\u201d misses {missed}. {first}"
    if outcome.safety:
        yield "band", wording.safety_sentence(outcome.safety, outcome)
    demand = outcome.robustness and outcome.robustness.demand
    if demand and demand.weaknesses:
        worst = first_sentence(wording.weaknesses(demand, outcome.problem)[0].message)
        yield "stress", f"With demand off by up to {100 * demand.error:g} %, at worst: {worst}"
    if outcome.robustness and not wording.stress_failures(outcome):
        yield from (("stress", line) for line in wording.stress_sentences(outcome.robustness))
    elif outcome.robustness and (soonest := wording.soonest_failure(outcome.robustness)):
        yield "stress", soonest
