import itertools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydro_opt.api.inputs import read_inputs
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.recording import FlowRecording, RecordingRequest, record
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.files.inp.document import Document
from hydro_opt.files.pipe_catalogue import Size
from hydro_opt.files.study_file import DesignLimits
from hydro_opt.sizing.task import SizeChoices, SizingTask

STUDIES = Path(__file__).parents[2] / "validation" / "studies"
SIZES = (Size(0.1, 20.0), Size(0.15, 33.0), Size(0.25, 61.0))
CATALOGUE = "diameter (mm),cost per m\n100,20\n150,33\n250,61\n"
ROUGHNESS = {"H-W": 120, "D-W": 0.1, "C-M": 0.011}


def looped(seed, law="H-W", pumped=False):
    """Five pipes in a loop with a tail, fed by gravity or by a pump with a tank and controls."""
    random = np.random.default_rng(seed)
    pipes = [("A", "B"), ("B", "C"), ("A", "C"), ("C", "D"), ("D", "T") if pumped else ("R", "A")]
    lines = ["[JUNCTIONS]"]
    lines += [f"{n} {random.uniform(0, 12):.1f} {random.uniform(3, 12):.1f} day" for n in "ABCD"]
    lines += ["[RESERVOIRS]", f"R {10 if pumped else 50}", "[PATTERNS]", "day 0.6 1.4 1.0"]
    if pumped:
        lines += ["[TANKS]", "T 40 2 0 4 9 0"]
    lines.append("[PIPES]")
    lines += [
        f"p{number} {start} {end} {random.integers(200, 1200)} 0.0001 {ROUGHNESS[law]}"
        for number, (start, end) in enumerate(pipes)
    ]
    if pumped:
        lines += ["[PUMPS]", "P R A HEAD c", "[CURVES]", "c 40 40", "[CONTROLS]"]
        lines += ["LINK P CLOSED IF NODE T ABOVE 3.5", "LINK P OPEN IF NODE T BELOW 1"]
    lines += ["[TIMES]", f"DURATION {3 if pumped else 1}", "[OPTIONS]", "UNITS LPS"]
    return "\n".join([*lines, f"HEADLOSS {law}", ""])


def saved(folder, name, text):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def task_of(path, worker, sizes=SIZES, study=None, work_limit=None, **limits):
    inputs = read_inputs(path, study, None, {}, worker, DesignLimits(**limits))
    model, problem = inputs.model, inputs.study.problem
    choices = SizeChoices(problem.network, inputs.study.sized_pipes, sizes)
    document = Document(model.inp, model.name, model.encoding)
    return SizingTask(problem, document, choices, (0, 0), time.monotonic() + 600, work_limit)


def brute_force(task):
    """Return the least cost that acceptance passes, from each design's own file, or None."""
    choices = task.choices
    probe = replace(
        RecordingRequest.of(task.problem.network, ()), water=FlowRecording.of(task.problem)
    )
    positions = itertools.product(range(choices.top + 1), repeat=len(choices.names))
    for design in sorted((np.array(each, dtype=float) for each in positions), key=choices.cost):
        trace = record(task.file_of(design), probe, Engine.REPLAY)
        if judge(trace, replace(task.problem, network=choices.built(design))).accepted:
            return choices.cost(design)
    return None
