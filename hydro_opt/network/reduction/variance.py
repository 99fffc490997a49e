"""The loss that demand along a sequence of pipes adds, and that one pipe cannot hold.

With Q the mean of the flow along it and V its variance, both weighted by resistance, the friction
is r (Q^2 + (n - 1) V)^(n/2): exactly for n = 2, and else to the second order in the demands.
"""

import numpy as np

from hydro_opt.network.reduction.steps import CollapseStep, ReductionStep, SeriesStep, Values


def flow_variances(steps: tuple[ReductionStep, ...], demands: Values) -> Values:
    """Return V by pipe and time, given each node's demand when it went.

    In parallel, each branch's extra loss counts by its share of the flow: right to first order.
    """
    variances: Values = {}
    for step in steps:
        if isinstance(step, CollapseStep):
            variances.pop(step.pipe.id, None)
            continue
        pipe, share = step.main.id, step.share
        main, other = variances.get(pipe, 0.0), variances.pop(step.other.id, 0.0)
        if isinstance(step, SeriesStep):
            variances[pipe] = share * main + (1 - share) * (other + share * demands[step.node] ** 2)
        elif np.ndim(merged := main / share + other / (1 - share)):
            variances[pipe] = np.asarray(merged)
    return {pipe: variance for pipe, variance in variances.items() if variance.any()}
