"""The options of `hybrid`."""

from hydro_opt.scheduling.period_methods.options import HybridOptions

Options = HybridOptions
