"""The method and its stages, run on a model in this process."""

from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from hydro_opt.analysis.reference_schedules import schedule_in
from hydro_opt.evaluation.encoding import from_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.files.inp import patch_for_search
from hydro_opt.scheduling.method import SchedulingTask
from hydro_opt.scheduling.nlp import method
from hydro_opt.scheduling.nlp.preparation import ModelPreparation, ReferenceRun
from hydro_opt.scheduling.nlp.solution import solve_model
from hydro_opt.scheduling.options import NlpOptions
from tests.flow.support import Counter, case_of

TWINS = {"[CURVES]": "P2 R1 J1 HEAD HC\n[CURVES]"}


def context_of(case, deadline=None, work=None, **options):
    inp, starts = (
        patch_for_search(case.model, case.problem),
        (schedule_in(case.baseline.verdict.trace, case.problem),),
    )
    task = SchedulingTask(
        case.problem, inp, starts, 0, 1, deadline, work, NlpOptions(**{"plans": 1} | options)
    )
    return Counter(task, None, case)


def run_nlp(network, study=None, **options):
    with case_of(network, **(study or {})) as case:
        method.run(context := context_of(case, **options))
    return context


@dataclass
class Stages:
    context: Counter
    evaluator: Evaluator
    preparation: ModelPreparation
    known: ReferenceRun

    def solution(self, short=None):
        data = self.preparation.build_model_data(self.known, short)
        return solve_model(self.context, data, self.context.task.options.lp_steps)


@contextmanager
def stages_of(network, study=None, **options):
    with case_of(network, **(study or {})) as case:
        context = context_of(case, **options)
        task = context.task
        with closing(Evaluator(case.problem, task.inp, lambda: None, soft_tanks=True)) as evaluator:
            today = from_schedule(task.starts[0], evaluator.switches, case.problem)
            known = ReferenceRun.of(case.problem, task.inp, today)
            preparation = ModelPreparation(evaluator, task.inp, task.options, known)
            yield Stages(context, evaluator, preparation, known)


def values(variable, name, count=24):
    return np.array([variable[name, t].value for t in range(count)])
