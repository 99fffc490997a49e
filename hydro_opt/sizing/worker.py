"""Where a worker begins. The caller need not import the solvers, nor the worker the driver."""

from hydro_opt.sizing.task import Ending, SizingTask
from hydro_opt.workers.worker import Channel


def run_search(channel: Channel, task: SizingTask) -> Ending:
    """Run one search, and return how it ended."""
    from hydro_opt.sizing.search import search

    return search(channel, task)
