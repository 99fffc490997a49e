"""The options of `minlp`."""

from hydro_opt.scheduling.period_methods.options import MinlpOptions

Options = MinlpOptions
