"""A smaller network that behaves like the full one, after Burgschweiger, Gnädig and Steinbach."""

from hydro_opt.hydraulics.reduction.reduction import Reduction, reduce_network, reduced_limits

__all__ = ["Reduction", "reduce_network", "reduced_limits"]
