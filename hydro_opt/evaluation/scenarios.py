"""Writing a scenario's changes into a model's text."""

from hydro_opt.files.inp.multiplier import with_demand_multiplier
from hydro_opt.problem.scenario import DemandLevel, Scenario


def scenario_text(inp: bytes, scenario: Scenario) -> bytes:
    """Return a model under a scenario. `Scenario.step` is for the toolkit to set."""
    level = scenario.change(DemandLevel)
    return with_demand_multiplier(inp, level.multiplier) if level else inp
