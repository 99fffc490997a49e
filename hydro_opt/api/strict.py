"""The argument `strict`, which every function that eases default limits takes."""

from dataclasses import replace

from hydro_opt.api.inputs import Inputs
from hydro_opt.errors import InputError


def check_strict(strict: object) -> bool:
    """Return the argument. Text such as "no" would count as true, and is refused."""
    if not isinstance(strict, bool):
        raise InputError(f"strict must be True or False, not {strict!r}.")
    return strict


def with_strict(inputs: Inputs, strict: bool) -> Inputs:
    """Return the inputs with a problem whose defaults may be eased only if it is not strict."""
    problem = replace(inputs.study.problem, strict=check_strict(strict))
    return replace(inputs, study=replace(inputs.study, problem=problem))
