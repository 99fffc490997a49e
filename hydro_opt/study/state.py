"""The state from which to plan, as the user gives it: the time, the levels and what runs."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field, ValidationError

from hydro_opt.study import values
from hydro_opt.study.faults import StudyError, StudyFault, nearest
from hydro_opt.study.tables import Keys


class LinkState(Keys):
    """What a link is doing. A bare true or false stands for `on`."""

    on: values.On = None
    """Whether the pump runs, or the valve or pipe is open."""
    since: values.Instant = None
    """When it last started or stopped."""
    starts: values.Count = None
    """Its starts so far today, with that of a run under way."""
    setting: values.Held = None
    """A pump's relative speed, or a valve's setting or "open". By default, its usual one."""


_Switched = Annotated[
    LinkState, BeforeValidator(lambda value: value if isinstance(value, Mapping) else {"on": value})
]


class ReportedState(Keys):
    """Where the network stands. All keys are optional."""

    time: values.Instant = None
    """The time of day at which the plan begins, with its date or without; or "now"."""
    ahead: values.OptionalStep = None
    """How far to plan. By default, to the end of the study's horizon."""
    levels: Annotated[dict[str, values.Quantity], values.Named] = Field(default_factory=dict)
    """Measured levels by tank."""
    pumps: Annotated[dict[str, _Switched], values.Named] = Field(default_factory=dict)
    """What each pump is doing."""
    links: Annotated[dict[str, _Switched], values.Named] = Field(default_factory=dict)
    """What valves and pipes are doing."""
    out_of_service: values.OptionalNames = None
    """The pumps that cannot run at all, or "none". By default, as for the previous schedule."""
    drawn: Annotated[dict[str, values.Quantity], values.Named] = Field(default_factory=dict)
    """The volume that each source with a daily limit has given so far today."""

    @classmethod
    def of(cls, keys: Mapping[str, object], source: str) -> "ReportedState":
        """Check some keys, or raise `StudyError` with every fault."""
        try:
            return cls.model_validate(dict(keys))
        except ValidationError as error:
            details = error.errors()
        faults = []
        for each in details:
            key, cause = each["loc"], f"{each['msg']}."
            if each["type"] == "extra_forbidden":
                known = (cls if len(key) == 1 else LinkState).model_fields
                cause = f"unknown key. {nearest(str(key[-1]), known)}"
            elif each["type"] == "value_error":
                cause = str(each["ctx"]["error"])
            faults.append(StudyFault(key, cause))
        raise StudyError(faults, source)

    @property
    def is_given(self) -> bool:
        """Whether the state says anything."""
        return self.time is not None or any(value for _, value in self)

    def after(self, earlier: "ReportedState") -> "ReportedState":
        """Return this state, with what it leaves out taken from another."""
        merged = self.over(earlier)
        tables = {
            name: getattr(earlier, name) | getattr(self, name) for name in ("levels", "drawn")
        }
        for name in ("pumps", "links"):
            old, new = getattr(earlier, name), getattr(self, name)
            tables[name] = old | {
                link: keys.over(old[link])
                if link in old and keys.on in (None, old[link].on)
                else keys
                for link, keys in new.items()
            }
        return merged.model_copy(update=tables)
