"""Searches with different seeds, each in a worker of its own."""

import time
from contextlib import ExitStack
from importlib import import_module

from hydro_opt.errors import EngineError
from hydro_opt.sizing.task import Ending, SizedDesign, SizingTask
from hydro_opt.workers.worker import Channel, Worker

_POLL = 0.02


class Team:
    """`endings` has how each finished search ended, and `failures` why any other was lost."""

    def __init__(self, tasks: list[SizingTask], stack: ExitStack) -> None:
        self._working = [stack.enter_context(Worker()) for _ in tasks]
        self.endings: list[Ending] = []
        self.failures: list[str] = []
        for worker, task in zip(self._working, tasks, strict=True):
            worker.converse(_search, task)

    @property
    def finished(self) -> bool:
        """Whether all searches have ended, or one has run every design that matters."""
        return not self._working or bool({"cheapest", "all fail"} & set(self.endings))

    def finds(self) -> list[SizedDesign]:
        """Return the designs that have come in, after a short wait if none has."""
        finds = []
        for worker in list(self._working):
            try:
                while (message := worker.receive(0)) and message[0] == "find":
                    finds.append(message[1])
            except (EngineError, RuntimeError) as error:
                cause = str(error).strip().splitlines()[-1]
                self.failures.append(f"One search ended early: {cause}")
                self._working.remove(worker)
            else:
                if message:
                    self.endings.append(message[1])
                    self._working.remove(worker)
        if not finds and not self.finished:
            time.sleep(_POLL)
        return finds


def _search(channel: Channel, task: SizingTask) -> object:
    """Load the solvers in the worker alone."""
    return import_module("hydro_opt.sizing.search").search(channel, task)
