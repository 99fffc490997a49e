"""Tariff files, in the layouts that users download or type."""

from hydro_opt.files.tariff_file.reader import read_tariff, tariff_days

__all__ = ["read_tariff", "tariff_days"]
