"""The options that belong to one method."""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from hydro_opt.errors import InputError
from hydro_opt.study.faults import nearest


class MethodOptions(BaseModel):
    """No options. A method that has some derives its own, each with a default."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @classmethod
    def of(cls, method: str, given: Mapping[str, object]) -> Self:
        """Read options, whose values may be text, or raise `InputError` with every fault."""
        if given and not cls.model_fields:
            raise InputError(f"The method {method} has no options.")
        try:
            return cls.model_validate({name.replace("-", "_"): v for name, v in given.items()})
        except ValidationError as error:
            faults = {
                (name := str(fault["loc"][0])): f"unknown. {nearest(name, cls.model_fields)}"
                if fault["type"] == "extra_forbidden"
                else f"{fault['msg']}, not {fault['input']!r}."
                for fault in error.errors()
            }
        lines = (f"Option {name} of method {method}: {cause}" for name, cause in faults.items())
        raise InputError("\n".join(lines))
