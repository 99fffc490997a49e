"""The options of `minlp`."""

from hydro_opt.scheduling.period_methods.options import PlanningOptions


class Options(PlanningOptions):
    """The options of `minlp`."""

    start: bool = True
    """Whether to give the solver a first solution, rounded from a linear relaxation."""
