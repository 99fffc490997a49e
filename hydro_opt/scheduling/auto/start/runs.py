"""The former place of `repair_link`."""

from hydro_opt.scheduling.repair import repair_link as conform

__all__ = ["conform"]
