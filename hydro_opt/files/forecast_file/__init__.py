"""Demand forecasts, in the layouts that users export or type."""

from hydro_opt.files.forecast_file.reader import with_forecast

__all__ = ["with_forecast"]
