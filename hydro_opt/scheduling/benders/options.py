"""The options of `benders`."""

from hydro_opt.scheduling.period_methods.options import BendersOptions

Options = BendersOptions
