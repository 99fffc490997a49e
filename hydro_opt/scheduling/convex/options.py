"""The options of `convex`."""

from hydro_opt.scheduling.period_methods.options import ConvexOptions

Options = ConvexOptions
