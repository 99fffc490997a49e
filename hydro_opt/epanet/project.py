"""One open EPANET project, on a private copy of a model's text."""

import ctypes
import os
import tempfile
import threading
from collections.abc import Iterable
from contextlib import chdir
from pathlib import Path
from types import TracebackType
from typing import Literal, Self

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine, load
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Floats
from hydro_opt.network.units import KILOWATTS_PER_HORSEPOWER, model_units

ElementKind = Literal["node", "link"]

# The comment on a pump whose POWER is written smaller, in a file that only EPANET 2.3 reads.
SCALED_POWER = b"scaled for EPANET 2.3.5"
_COMMENT_SIZE = 1025

_MODEL, _REPORT = "model.inp", "model.rpt"
# All threads share the working directory, and EPANET's parser is not made for several at once.
_opening = threading.Lock()


class RefusedError(EngineError):
    """EPANET would not open a model. `report` is what it wrote about the faults."""

    def __init__(self, code: int, report: bytes) -> None:
        super().__init__(code, report)
        self.code = code
        self.report = report

    def __str__(self) -> str:
        lines = self.report.decode(errors="replace").splitlines()
        faults = [line.strip() for line in lines if "Error" in line]
        return f"EPANET refuses the model: {faults[0] if faults else f'error {self.code}'}"


class Project:
    """A toolkit project with its hydraulics open. Values are in the model's own units.

    The library can crash or hang, so outside tests a project lives in a `Worker` process.
    """

    def __init__(self, inp: bytes, engine: Engine) -> None:
        self.engine, self.library = engine, load(engine)
        self.handle = ctypes.c_void_p()
        with _opening, tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder:
            Path(folder, _MODEL).write_bytes(inp)
            # A report stays open, and Windows removes no open file. So only a refusal gets one.
            if (code := self._open(folder, os.devnull)) > codes.LAST_WARNING:
                self._open(folder, _REPORT)
                self.close()
                report = Path(folder, _REPORT)
                raise RefusedError(code, report.read_bytes() if report.exists() else b"")
        self.call("setstatusreport", 0)
        self.call("setreport", b"MESSAGES NO")
        self.counts = {
            "node": self.integer("getcount", codes.NODECOUNT),
            "link": self.integer("getcount", codes.LINKCOUNT),
        }
        if engine is not Engine.PREVIOUS:
            self._correct_power()

    def call(self, function: str, *arguments: object) -> int:
        """Call `EN_<function>` on this project and return its warning code, or raise its error."""
        typed = [ctypes.c_double(a) if isinstance(a, float) else a for a in arguments]
        return self.check(function, getattr(self.library, f"EN_{function}")(self.handle, *typed))

    def check(self, function: str, code: int) -> int:
        """Return the code that a function gave if it is a warning or 0, or raise its error."""
        if code > codes.LAST_WARNING:
            raise EngineError(self.error_text(function, code))
        return code

    def error_text(self, function: str, code: int) -> str:
        """Say that a function failed, with EPANET's own words for the code."""
        message = ctypes.create_string_buffer(256)
        self.library.EN_geterror(code, message, 255)
        return f"EPANET failed in {function}: {message.value.decode()}"

    def real(self, function: str, *arguments: object) -> float:
        """Call a function whose last argument receives a double."""
        value = ctypes.c_double()
        self.call(function, *arguments, ctypes.byref(value))
        return value.value

    def integer(self, function: str, *arguments: object) -> int:
        """Call a function whose last argument receives an int."""
        value = ctypes.c_int()
        self.call(function, *arguments, ctypes.byref(value))
        return value.value

    def seconds(self, function: str, *arguments: object) -> int:
        """Call a function whose last argument receives a long."""
        value = ctypes.c_long()
        self.call(function, *arguments, ctypes.byref(value))
        return value.value

    def values(self, kind: ElementKind, indices: Iterable[int], code: int) -> Floats:
        """Return a property of the nodes or links with these toolkit indices."""
        # Called for each element of each solve, so it goes without the conversions of `call`.
        get, value = getattr(self.library, f"EN_get{kind}value"), ctypes.c_double()
        handle, pointer, values = self.handle, ctypes.byref(value), []
        for index in indices:
            get(handle, index, code, pointer)
            values.append(value.value)
        return np.array(values)

    def all_values(self, kind: ElementKind, code: int) -> Floats:
        """Return a property of every node or link. EPANET 2.3 gives them all in one call."""
        if self.engine is Engine.PREVIOUS:
            return self.values(kind, range(1, self.counts[kind] + 1), code)
        values = np.empty(self.counts[kind])
        self.call(f"get{kind}values", code, ctypes.c_void_p(values.ctypes.data))
        return values

    def required_pressure(self) -> float | None:
        """Return the pressure at which demand is met in full, if the model is pressure-driven."""
        driven, required, unused = ctypes.c_int(), ctypes.c_double(), ctypes.c_double()
        spare = ctypes.byref(unused)
        self.call("getdemandmodel", ctypes.byref(driven), spare, ctypes.byref(required), spare)
        return required.value if driven.value else None

    def set_time(self, parameter: int, seconds: int) -> None:
        """Set one of the time parameters."""
        self.call("settimeparam", parameter, ctypes.c_long(seconds))

    def close(self) -> None:
        """Free the project."""
        if self.handle:
            self.library.EN_closeH(self.handle)
            self.library.EN_close(self.handle)
            self.library.EN_deleteproject(self.handle)
            self.handle = ctypes.c_void_p()

    def _open(self, folder: str, report: str) -> int:
        """Open the model in a folder, and return EPANET's code.

        The toolkit gets bare file names, since on Windows it cannot read a path with letters
        outside the system's code page.
        """
        self.close()
        self.library.EN_createproject(ctypes.byref(self.handle))
        with chdir(folder):
            code: int = self.library.EN_open(self.handle, _MODEL.encode(), report.encode(), b"")
        return code if code > codes.LAST_WARNING else int(self.library.EN_openH(self.handle))

    def _correct_power(self) -> None:
        """Undo a fault of EPANET 2.3.5, which converts a pump's kW to horsepower twice."""
        if not model_units(codes.FLOW_UNITS[self.integer("getflowunits")], "m").metric:
            return
        powers = self.all_values("link", codes.PUMP_POWER)
        places = np.flatnonzero((powers > 0) & (self.all_values("link", codes.PUMP_HCURVE) == 0))
        comment = ctypes.create_string_buffer(_COMMENT_SIZE)
        for place in places.tolist():
            self.call("getcomment", codes.LINK, place + 1, comment)
            if SCALED_POWER in comment.value:
                continue
            power = float(powers[place]) * KILOWATTS_PER_HORSEPOWER
            self.call("setlinkvalue", place + 1, codes.PUMP_POWER, power)
        if len(places):  # the solver reads the power as it opens
            self.call("closeH")
            self.call("openH")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()
