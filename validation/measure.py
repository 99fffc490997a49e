"""Running a command while measuring its wall time and its memory."""

import shutil
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_SAMPLE_EVERY = 0.05
_SAMPLES_PER_CENSUS = 10  # listing a process's children costs far more than reading their memory


class BenchmarkError(Exception):
    """A run failed, and so has no figures."""


@dataclass(frozen=True)
class Usage:
    """What a command took. `peak_megabytes` is resident memory, summed over its process tree."""

    seconds: float
    peak_megabytes: float


def installed_command() -> str:
    """Return the `hydro-opt` command of this Python's environment."""
    command = shutil.which("hydro-opt", path=sysconfig.get_path("scripts"))
    if command is None:
        raise BenchmarkError("hydro-opt is not installed here: pip install -e '.[validation]'")
    return command


def measure(
    command: Sequence[str], statuses: Sequence[int] = (0,), must_write: Path | None = None
) -> Usage:
    """Run a command, which must end with one of these statuses and leave this file."""
    with tempfile.TemporaryFile() as output:
        started = time.monotonic()
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        root = psutil.Process(process.pid)
        tree, peak, samples = [root], 0, 0
        with process:
            while process.poll() is None:
                if samples % _SAMPLES_PER_CENSUS == 0:
                    with suppress(psutil.Error):
                        tree = [root, *root.children(recursive=True)]
                peak = max(peak, sum(map(_resident, tree)))
                samples += 1
                time.sleep(_SAMPLE_EVERY)
        seconds = time.monotonic() - started
        if process.returncode not in statuses or (must_write and not must_write.exists()):
            output.seek(0)
            said = output.read().decode(errors="replace")[-2000:]
            raise BenchmarkError(f"{' '.join(command)} exited with {process.returncode}:\n{said}")
    return Usage(seconds, peak / 1e6)


def _resident(process: psutil.Process) -> int:
    try:
        return int(process.memory_info().rss)
    except psutil.Error:  # it has ended
        return 0
