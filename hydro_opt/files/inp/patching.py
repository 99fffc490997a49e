"""Writing a problem's horizon, tariff and controls into the user's own text."""

from collections.abc import Sequence

from hydro_opt.errors import InputError
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.prices import price_changes, write_demand_charge, write_prices
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.rules import write_rules
from hydro_opt.files.inp.steps import plan_times, write_times
from hydro_opt.files.inp.timers import write_timers
from hydro_opt.network.graph import Pipe
from hydro_opt.problem.policies.policy import ControlPolicy, LevelRule, Timer
from hydro_opt.problem.problem import Problem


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


def _prepare(
    model: InpFile, problem: Problem, links: Sequence[str] | None
) -> tuple[Edit, list[str]]:
    network, billing, edit = model.network, problem.billing, Edit(model.document)
    _check_links(model, links or ())
    repriced = () if billing.source == "none" else billing.repriced
    prices = {pump: billing.prices[pump] for pump in repriced}
    changes = price_changes(prices, problem.duration)
    strict = links is not None or bool(prices)
    times = plan_times(network.times, problem.duration, changes, strict)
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
