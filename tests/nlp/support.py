"""The method and its stages, run on a model in this process."""

from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from hydro_opt.files.inp import patch_for_search
from hydro_opt.scheduling.method import SchedulingTask
from hydro_opt.scheduling.nlp import method
from hydro_opt.scheduling.nlp.bench import Bench
from hydro_opt.scheduling.nlp.options import Options
from hydro_opt.scheduling.nlp.preparation import Outliner
from hydro_opt.scheduling.nlp.solution import plan
from hydro_opt.scheduling.nlp.timetable import Timetable
from tests.flow.support import Counter, case_of

TWINS = {"[CURVES]": "P2 R1 J1 HEAD HC\n[CURVES]"}


def desk_of(case, deadline=None, work=None, **options):
    inp, starts = patch_for_search(case.model, case.problem), (case.todays_schedule(),)
    task = SchedulingTask(
        case.problem, inp, starts, 0, 1, deadline, work, Options(**{"plans": 1} | options)
    )
    return Counter(task, None, case)


def run_nlp(network, study=None, **options):
    with case_of(network, **(study or {})) as case:
        method.run(context := desk_of(case, **options))
    return context


@dataclass
class Stages:
    context: Counter
    bench: Bench
    outliner: Outliner
    known: object

    def planned(self, short=None):
        outline = self.outliner.outline(self.known, short)
        return plan(self.context, outline, self.context.task.options.lp_steps)


@contextmanager
def stages_of(network, study=None, **options):
    with case_of(network, **(study or {})) as case:
        context = desk_of(case, **options)
        task = context.task
        bench = Bench(task.inp, Timetable(case.problem, int(task.options.period.total_seconds())))
        with closing(bench.rig):
            known = bench.run(task.starts[0])
            yield Stages(context, bench, Outliner(bench, task.options, known), known)


def values(variable, name, count=24):
    return np.array([variable[name, t].value for t in range(count)])
