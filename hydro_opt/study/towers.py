"""Water towers: the valves by which a tank is filled from above and drained from below."""

from collections.abc import Sequence
from dataclasses import replace

from hydro_opt.network.graph import Junction, Network, Tank
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.components import Tower
from hydro_opt.study.faults import listed
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.series_links import Passage, SeriesLinks, past_pipes
from hydro_opt.study.water_tables import TowerKeys

Branch = Sequence[Passage]


class NoTowerError(ValueError):
    """A tank is not built as a tower. The message says what it lacks."""


def towers_of(study: Study, series: SeriesLinks, findings: Resolver) -> tuple[Tower, ...]:
    """Return the towers that the study names, and note their valves as throttles."""
    tanks = {tank.id: tank for tank in findings.network.tanks}
    towers = []
    for name, keys in findings.by_id("towers", study.towers.id, "tank", tanks).items():
        try:
            tower = recognise(name, series)
        except NoTowerError as lack:
            cause = f"{lack} docs/production.md has the lines that build a tower."
            findings.refuse(("towers", "id", name), cause)
        else:
            _check_parts(tower, tanks[name], study, findings)
            towers.append(_limited(tower, tanks[name], keys, findings))
    return tuple(towers)


def recognise(tank: str, series: SeriesLinks) -> Tower:
    """Return the tower that a tank is built as, or raise `NoTowerError`."""
    inlets: list[Branch] = []
    outlets: list[Branch] = []
    for branch in series.branches(tank):
        rest = past_pipes(branch)
        if rest and rest[0].valve("FCV"):
            (outlets if rest[0].outward else inlets).append(branch)
    if not inlets:
        raise NoTowerError(
            f"tank {tank} has no inlet: an FCV that points to it, with only pipes in between."
        )
    for name, branches in (("inlets", inlets), ("outlets", outlets)):
        if len(branches) > 1:
            valves = listed([past_pipes(branch)[0].link.id for branch in branches])
            raise NoTowerError(f"tank {tank} has several {name}, {valves}. A tower has one.")
    inlet = past_pipes(inlets[0])
    sill, head = _sill(inlet, series.network)
    return Tower(tank, inlet[0].link.id, sill, head, _outlet(outlets[0]) if outlets else None)


def _sill(inlet: Branch, network: Network) -> tuple[str, float]:
    """Return the valve that stands for the inflow point, and the head of that point."""
    before = past_pipes(inlet[1:])
    valve = before[0].valve("PSV") if before and not before[0].outward else None
    if valve is None:
        raise NoTowerError(
            f"inlet {inlet[0].link.id} has no PSV in series before it, pointing the same way, to "
            "set the height of the inflow point."
        )
    entrance = network.node(valve.start)
    if valve.setting is None or not isinstance(entrance, Junction):
        raise NoTowerError(f"[STATUS] fixes valve {valve.id}, so it sets no inflow point.")
    return valve.id, entrance.elevation + valve.setting


def _outlet(branch: Branch) -> str:
    valve, *beyond = past_pipes(branch)
    pipes = branch[: len(branch) - len(past_pipes(beyond))]
    if not any(each.is_check_valve and each.outward for each in pipes):
        raise NoTowerError(
            f"outlet {valve.link.id} has no check-valve pipe in series, pointing the same way, so "
            "the tank could fill from below."
        )
    return valve.link.id


def _check_parts(tower: Tower, tank: Tank, study: Study, findings: Resolver) -> None:
    for valve in filter(None, (tower.inlet, tower.outlet)):
        if valve in study.links.id and study.links.id[valve].keeps_out:
            cause = f"valve {valve} belongs to tower {tank.id}, whose valves are always scheduled."
            findings.refuse(("links", "id", valve), cause)
    if tower.sill in study.links.id and study.links.id[tower.sill].scheduled:
        cause = f"valve {tower.sill} sets the inflow point of tower {tank.id}, which is fixed."
        findings.refuse(("links", "id", tower.sill, "scheduled"), cause)
    length, top = findings.network.units.length, tank.elevation + tank.max_level
    if round(tower.inlet_head - top, 3) < 0:
        findings.notes.append(
            f"The inflow point of tower {tank.id}, at {length.show(tower.inlet_head)}, is below "
            f"its top of {length.show(top)}. If that is not meant, raise the setting of valve "
            f"{tower.sill}."
        )


def _limited(tower: Tower, tank: Tank, keys: TowerKeys, findings: Resolver) -> Tower:
    table = ("towers", "id", tank.id)
    inflow = findings.amount((*table, "max_inflow"), keys.max_inflow, "flow")
    outflow = findings.amount((*table, "max_outflow"), keys.max_outflow, "flow")
    if tower.outlet is None and outflow is not None:
        cause = f"tank {tank.id} has no outlet: an FCV and a check-valve pipe that point away."
        findings.refuse((*table, "max_outflow"), f"{cause} See docs/production.md.")
    findings.state("towers", tank.id, keys, "max_inflow", "max_outflow")
    whole_tank = (tank.volume(tank.max_level) - tank.volume(0.0)) / HOUR
    for valve, most in ((tower.inlet, inflow), (tower.outlet, outflow)):
        if valve is not None:
            findings.throttle(valve, whole_tank if most is None else most)
    return replace(tower, max_inflow=inflow, max_outflow=outflow)
