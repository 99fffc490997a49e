"""The former place of `repair_link`."""

from hydro_opt.scheduling.repair import conform

__all__ = ["conform"]
