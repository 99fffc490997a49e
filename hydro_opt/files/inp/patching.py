"""Writing a problem's horizon, tariff and controls into the user's own text."""

from collections.abc import Sequence
from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.prices import price_changes, write_demand_charge, write_prices
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.rules import write_rules
from hydro_opt.files.inp.steps import plan_times, write_times
from hydro_opt.files.inp.tanks import round_tops
from hydro_opt.files.inp.timers import hours_and_minutes, write_timers
from hydro_opt.network.graph import Pipe
from hydro_opt.network.operation import Times
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.phrases import minutes
from hydro_opt.problem.policies.policy import ControlPolicy, LevelRule, Timer
from hydro_opt.problem.problem import Problem

_WNTR_RULE_STEP = 360


def patch(model: InpFile, problem: Problem, policy: ControlPolicy | None) -> bytes:
    """Return the model with the horizon and tariff written in, and the policy if there is one."""
    edit, _ = _prepare(model, problem, policy.links if policy else None)
    if policy:
        controls = policy.controls(model.network, problem.duration, problem.begins_again)
        write_timers(edit, [each for each in controls if isinstance(each, Timer)])
        write_rules(edit, [each for each in controls if isinstance(each, LevelRule)], model.network)
    return edit.apply()


def patch_for_search(model: InpFile, problem: Problem) -> bytes:
    """Return what `patch` gives for a schedule of the problem's links, less the timers."""
    edit, _ = _prepare(model, problem, problem.scheduled_links)
    return edit.apply()


def patch_notes(model: InpFile, problem: Problem, scheduled: bool) -> tuple[str, ...]:
    """Return a sentence on each thing that `patch` changes, other than adding timers."""
    _, notes = _prepare(model, problem, problem.scheduled_links if scheduled else None)
    return tuple(notes)


def with_default_rule_step(model: InpFile, problem: Problem) -> tuple[bytes, list[str]]:
    """Return a model whose rules are checked at EPANET's default step, and notes on what changes.

    That is a tenth of the hydraulic step, which is stated as the patches will have it. The user
    interface of EPANET 2.2 drops any other. WNTR has a default of its own, and so may be told.
    """
    old, edit = model.network.times, Edit(model.document)
    step = _times(model, problem, strict=True).hydraulic_step
    notes = write_times(edit, old, replace(old, hydraulic_step=step), has_rules=False)
    if step != old.hydraulic_step:
        words = b"HYDRAULIC", b"TIMESTEP", hours_and_minutes(step).encode()
        edit.set("TIMES", (b"HYDR", b"TIME"), words)
    default = max(1, step // 10)
    stated = any(matches(line.tokens[0], b"RULE") for line in edit.document.lines("TIMES"))
    if default != (old.rule_step if stated else _WNTR_RULE_STEP):
        edit.set("TIMES", (b"RULE",), (b"RULE", b"TIMESTEP", hours_and_minutes(default).encode()))
    if (stated or model.network.rules) and default != old.rule_step:
        notes.append(
            f"Rules are checked every {minutes(default)} in place of {minutes(old.rule_step)}. "
            "That is a tenth of the hydraulic step, which the user interface of EPANET 2.2 always "
            "takes."
        )
    return edit.apply(), list(map(RoutineNote, notes))


def _new_prices(problem: Problem) -> dict[str, Prices]:
    billing = problem.billing
    repriced = () if billing.source == "none" else billing.repriced
    return {pump: billing.prices[pump] for pump in repriced}


def _times(model: InpFile, problem: Problem, strict: bool) -> Times:
    changes = price_changes(_new_prices(problem), problem.duration)
    return plan_times(model.network.times, problem.duration, changes, strict)


def _prepare(
    model: InpFile, problem: Problem, links: Sequence[str] | None
) -> tuple[Edit, list[str]]:
    network, billing, edit = model.network, problem.billing, Edit(model.document)
    _check_links(model, links or ())
    prices = _new_prices(problem)
    times = _times(model, problem, strict=links is not None or bool(prices))
    if links is not None:
        round_tops(edit, network.units.metric)
    return edit, [
        *write_times(edit, network.times, times, has_rules=bool(network.rules)),
        *write_demand_charge(edit, network, billing),
        *write_prices(edit, network, prices, times),
        *take_over(edit, links or ()),
    ]


def _check_links(model: InpFile, links: Sequence[str]) -> None:
    for link_id in links:
        if link_id not in model.network.link_index:
            raise InputError(f"{model.name} has no link {link_id!r} to schedule.")
        link = model.network.link(link_id)
        if isinstance(link, Pipe) and link.check_valve:
            raise InputError(
                f"{model.name}: pipe {link_id!r} has a check valve, so EPANET cannot switch it."
            )
