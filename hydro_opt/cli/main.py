"""Where the `hydro-opt` process begins and ends. Ctrl-C is seen to before anything is imported."""

import gc
import signal
import time

from hydro_opt.cli.process import stop_at_once, stop_signals

# Until the command's own code runs, a process does little but compute.
_LONGEST_START_UP = 1.0


def main() -> None:
    """Run the command line, with time limits counted from the start of the process."""
    for number in stop_signals():
        signal.signal(number, stop_at_once)
    started = time.monotonic() - min(time.process_time(), _LONGEST_START_UP)
    gc.set_threshold(50_000)  # a large network is many objects, and few of them are garbage
    from hydro_opt.cli.streams import forgive_failures

    forgive_failures()
    from hydro_opt.cli.application import app

    app(prog_name="hydro-opt", obj=started)


def __getattr__(name: str) -> object:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hydro_opt.cli.application import app

    return app
