"""What each plot of an outcome shows. One that has nothing to show raises `InputError`."""

from hydro_opt.report.plots.pressure import pressure_map, pressure_plot
from hydro_opt.report.plots.pump_curves import pump_curve_plot
from hydro_opt.report.plots.runs import schedule_plot
from hydro_opt.report.plots.series import flow_plot, model_plot, power_plot, tank_plot

# By the name that follows `plot_` in the methods of `Result`.
PLOTS = {
    "schedule": schedule_plot,
    "tank_levels": tank_plot,
    "power": power_plot,
    "pressure": pressure_plot,
    "map": pressure_map,
    "pump_curves": pump_curve_plot,
    "flows": flow_plot,
    "model": model_plot,
}
