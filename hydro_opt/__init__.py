"""Cheaper pump schedules for EPANET models, proven by replay.

Names are imported when first used, so that importing the package costs nothing.
"""

from importlib import import_module

from hydro_opt.errors import EngineError, HydroOptError, InputError

TYPE_CHECKING = False  # importing `typing` would hold up the command's start
if TYPE_CHECKING:
    from hydro_opt.api.design import place_valves, size_pipes
    from hydro_opt.api.functions import schedule, validate
    from hydro_opt.api.plugins import Bound, Task, Trial, methods, register_method
    from hydro_opt.api.reduction import ReducedModel, reduce
    from hydro_opt.api.result import Result
    from hydro_opt.api.set_points import set_points
    from hydro_opt.api.trade_off import Front, trade_off
    from hydro_opt.batches.result import Batch
    from hydro_opt.batches.running import batch
    from hydro_opt.comparison.result import StrategyComparison
    from hydro_opt.comparison.running import compare
    from hydro_opt.study.schema import Study

__all__ = [
    "Batch",
    "Bound",
    "EngineError",
    "Front",
    "HydroOptError",
    "InputError",
    "ReducedModel",
    "Result",
    "StrategyComparison",
    "Study",
    "Task",
    "Trial",
    "batch",
    "compare",
    "methods",
    "place_valves",
    "reduce",
    "register_method",
    "schedule",
    "set_points",
    "size_pipes",
    "trade_off",
    "validate",
]

_HOMES = {
    "Batch": "hydro_opt.batches.result",
    "Bound": "hydro_opt.api.plugins",
    "Front": "hydro_opt.api.trade_off",
    "ReducedModel": "hydro_opt.api.reduction",
    "Result": "hydro_opt.api.result",
    "StrategyComparison": "hydro_opt.comparison.result",
    "Study": "hydro_opt.study.schema",
    "Task": "hydro_opt.api.plugins",
    "Trial": "hydro_opt.api.plugins",
    "batch": "hydro_opt.batches.running",
    "compare": "hydro_opt.comparison.running",
    "methods": "hydro_opt.api.plugins",
    "place_valves": "hydro_opt.api.design",
    "reduce": "hydro_opt.api.reduction",
    "register_method": "hydro_opt.api.plugins",
    "schedule": "hydro_opt.api.functions",
    "set_points": "hydro_opt.api.set_points",
    "size_pipes": "hydro_opt.api.design",
    "trade_off": "hydro_opt.api.trade_off",
    "validate": "hydro_opt.api.functions",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
