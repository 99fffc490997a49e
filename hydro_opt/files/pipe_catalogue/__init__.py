"""Catalogues of pipe sizes and their costs, as suppliers list them."""

from hydro_opt.files.pipe_catalogue.reader import (
    PipeCatalogue,
    Size,
    read_catalogue,
    roughness_unit,
)

__all__ = ["PipeCatalogue", "Size", "read_catalogue", "roughness_unit"]
