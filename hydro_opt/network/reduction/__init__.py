"""A smaller network that behaves like the full one, after Burgschweiger, Gnädig and Steinbach."""

from hydro_opt.network.reduction.limits import reduced_limits
from hydro_opt.network.reduction.reduction import Reduction, reduce_network

__all__ = ["Reduction", "reduce_network", "reduced_limits"]
