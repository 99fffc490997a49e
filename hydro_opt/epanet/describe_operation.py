"""Reading a model's times, controls and rules from the toolkit."""

from ctypes import byref, c_double, c_int, create_string_buffer
from typing import Literal

from hydro_opt.epanet import codes
from hydro_opt.epanet import describe_codes as fixed
from hydro_opt.epanet.project import Project
from hydro_opt.network.graph import Junction, Network, Pipe, Pump, Valve
from hydro_opt.network.operation import Action, Control, Rule, Times

_TRIGGERS: tuple[Literal["below", "above", "time", "clock"], ...]
_TRIGGERS = ("below", "above", "time", "clock")


def read_times(project: Project) -> Times:
    """Return the times, with EPANET's defaults and caps applied."""

    def seconds(code: int) -> int:
        return project.seconds("gettimeparam", code)

    return Times(
        duration=seconds(codes.DURATION),
        hydraulic_step=seconds(codes.HYDSTEP),
        pattern_step=seconds(codes.PATTERNSTEP),
        pattern_start=seconds(codes.PATTERNSTART),
        report_step=seconds(codes.REPORTSTEP),
        rule_step=seconds(codes.RULESTEP),
        start_clock=seconds(codes.STARTTIME),
    )


def read_controls(project: Project, network: Network) -> tuple[Control, ...]:
    """Return the simple controls. The toolkit does not tell whether one opens or closes a GPV."""
    count = project.integer("getcount", codes.CONTROLCOUNT)
    return tuple(_control(project, network, index) for index in range(1, count + 1))


def read_rules(project: Project, network: Network, encoding: str) -> tuple[Rule, ...]:
    """Return the rules."""
    rules = []
    for index in range(1, project.integer("getcount", codes.RULECOUNT) + 1):
        name = create_string_buffer(256)
        project.call("getruleID", index, name)
        thens, elses = c_int(), c_int()
        counts = byref(c_int()), byref(thens), byref(elses)
        project.call("getrule", index, *counts, byref(c_double()))
        rules.append(
            Rule(
                name.value.decode(encoding, errors="replace"),
                _rule_actions(project, network, "getthenaction", index, thens.value),
                _rule_actions(project, network, "getelseaction", index, elses.value),
                enabled=bool(project.integer("getruleenabled", index)),
            )
        )
    return tuple(rules)


def _control(project: Project, network: Network, index: int) -> Control:
    kind, link_index, node_index = c_int(), c_int(), c_int()
    setting, level = c_double(), c_double()
    results = byref(kind), byref(link_index), byref(setting), byref(node_index), byref(level)
    project.call("getcontrol", index, *results)
    link = network.links[link_index.value - 1]
    if setting.value in (codes.SET_OPEN, codes.SET_CLOSED):
        action = Action(link.id, opens=setting.value == codes.SET_OPEN)
    elif isinstance(link, Pump) and setting.value == 1:  # how the toolkit holds OPEN
        action = Action(link.id, opens=True)
    else:
        action = _numeric_action(network, link.id, setting.value)
    trigger, enabled = _TRIGGERS[kind.value], bool(project.integer("getcontrolenabled", index))
    if not node_index.value:
        return Control(action, trigger, level.value, enabled=enabled)
    node = network.nodes[node_index.value - 1]
    unit = network.units.pressure if isinstance(node, Junction) else network.units.length
    return Control(action, trigger, round(level.value, 9) * unit.size, node.id, enabled)


def _rule_actions(
    project: Project, network: Network, function: str, rule: int, count: int
) -> tuple[Action, ...]:
    """Return a rule's THEN or ELSE actions, less any `STATUS IS ACTIVE`, which does nothing."""
    actions = []
    for index in range(1, count + 1):
        link_index, status, setting = c_int(), c_int(), c_double()
        project.call(function, rule, index, byref(link_index), byref(status), byref(setting))
        link_id = network.links[link_index.value - 1].id
        if status.value in (fixed.R_IS_OPEN, fixed.R_IS_CLOSED):
            actions.append(Action(link_id, opens=status.value == fixed.R_IS_OPEN))
        elif status.value != fixed.R_IS_ACTIVE:
            actions.append(_numeric_action(network, link_id, setting.value))
    return tuple(actions)


def _numeric_action(network: Network, link_id: str, setting: float) -> Action:
    link = network.link(link_id)
    if not isinstance(link, Valve) and setting == 0:
        return Action(link_id, opens=False)
    if isinstance(link, Pipe):
        return Action(link_id, opens=True)
    return Action(link_id, opens=True, setting=setting * network.setting_unit(link_id).size)
