"""What a flow of water between tanks cannot stand for."""

from hydro_opt.errors import InputError
from hydro_opt.problem.problem import Problem


def refuse_what_is_no_flow(problem: Problem) -> None:
    """Raise `InputError` that names each element which the method cannot represent."""
    faults = [
        f"tower {tower.tank}, whose flows must be set more finely than its three settings of a "
        "valve allow. Use the method hybrid or minlp."
        for tower in problem.towers
    ]
    for source in problem.sources:
        if source.max_change is not None:
            faults.append(
                f"the limit on how fast source {source.reservoir} may change. Remove its "
                "max_change, or use the method hybrid or minlp."
            )
        if source.rates and source.valve is None:
            faults.append(
                f"the rates of source {source.reservoir}, as no scheduled flow-control valve sets "
                "them. Schedule one, or give the source a capacity instead."
            )
    if faults:
        raise InputError("\n".join(f"The method flow cannot represent {f}" for f in faults))
