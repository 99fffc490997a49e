"""What a model's own controls and rules reveal: speeds, settings and bypasses."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from hydro_opt.network.graph import Link, Network, Pipe, Pump, Valve
from hydro_opt.network.operation import Action

# For each link, what is done to it under each condition.
Operation = Mapping[str, Mapping[Hashable, Action]]
_AT_THE_START = ("time", 0, None)


def operation_of(network: Network) -> Operation:
    """Gather the actions of the enabled controls and rules."""
    actions: dict[str, dict[Hashable, Action]] = defaultdict(dict)
    for control in network.controls:
        if control.enabled:
            condition = (control.trigger, round(control.value, 6), control.node)
            actions[control.action.link][condition] = control.action
    for number, rule in enumerate(network.rules):
        for branch, taken in (("then", rule.then_actions), ("else", rule.else_actions)):
            for action in taken if rule.enabled else ():
                actions[action.link][number, branch] = action
    return dict(actions)


def speeds_of(pump: Pump, operation: Operation) -> set[float]:
    """Return the speeds at which a pump runs today. OPEN means 1, whatever its SPEED."""
    actions = operation.get(pump.id, {})
    if pump.speed_pattern is not None and any(pump.speed_pattern.multipliers):
        return {speed for speed in pump.speed_pattern.multipliers if speed > 0}
    speeds = {action.setting or 1.0 for action in actions.values() if action.opens}
    if not speeds or (pump.initially_open and _AT_THE_START not in actions):
        speeds.add(pump.speed or 1.0)
    return speeds


def usual_speed(pump: Pump, operation: Operation) -> float:
    """Return the one speed at which a pump runs today, or 1 if it has several."""
    speeds = speeds_of(pump, operation)
    return speeds.pop() if len(speeds) == 1 else 1.0


def initial_setting(link: Link) -> float | None:
    """Return the speed or setting with which a link begins. None is fully open."""
    if isinstance(link, Pump):
        return None if link.speed == 1 else link.speed
    return link.setting if isinstance(link, Valve) else None


def setting_of(link: Link, operation: Operation) -> float | None:
    """Return the setting to which a valve opens today. None is fully open."""
    if not isinstance(link, Valve):
        return None
    settings = {action.setting for action in operation.get(link.id, {}).values() if action.opens}
    return settings.pop() if len(settings) == 1 else link.setting


def highest_setting(valve: Valve, operation: Operation) -> float:
    """Return the highest setting that a valve has today, or 0 if it never has one."""
    actions = operation.get(valve.id, {}).values()
    return max([valve.setting or 0.0, *(action.setting or 0.0 for action in actions)])


def pumps_bypassed(link: Pipe | Valve, pumps: Sequence[Pump], operation: Operation) -> list[str]:
    """Return the pumps that stop on just the conditions that open a link, and the reverse."""
    actions = operation.get(link.id, {})
    if any(action.opens and action.setting is not None for action in actions.values()):
        return []
    reverse = {condition: not opens for condition, opens in _switching(link, operation).items()}
    if len(set(reverse.values())) < 2:
        return []
    return [
        pump.id
        for pump in pumps
        if pump.speed_pattern is None and _switching(pump, operation) == reverse
    ]


def _switching(link: Link, operation: Operation) -> dict[Hashable, bool]:
    """Return whether each condition opens the link. Among timers, the first status counts too."""
    opens = {condition: action.opens for condition, action in operation.get(link.id, {}).items()}
    if all(isinstance(condition, tuple) and condition[0] == "time" for condition in opens):
        opens.setdefault(_AT_THE_START, link.initially_open)
    return opens
