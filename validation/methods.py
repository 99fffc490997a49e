"""Every scheduling method on every network that it applies to, and what `nlp`'s aids save."""

from dataclasses import replace

from validation import thesis
from validation.jobs import Done, Job, Runner
from validation.table import markdown

_EXACT = ("minlp", "hybrid", "benders")
_LARGE = ("nlp", "flow")
# A network, its study, the methods beside `auto`, their time limit, and that of `auto`.
_NETWORKS = (
    ("net1", None, (*_EXACT, *_LARGE), 120, 15),
    ("net1", "net1_variable_speed", ("hybrid", *_LARGE), 120, 15),
    ("van_zyl", "van_zyl", (*_EXACT, *_LARGE), 120, 15),
    ("four-sources", None, _LARGE, 120, 30),
    ("branched", None, ("convex", *_LARGE), 60, 60),
    ("branched-summer", None, ("convex", *_LARGE), 60, 60),
    ("net3", "net3", ("hybrid", *_LARGE), 120, 15),
    ("c_town", "c_town", _LARGE, 300, 45),
    ("net6", "net6", ("nlp",), 900, 240),
)
JOBS = (
    *(job for job in thesis.JOBS if not job.options),
    *(
        Job(network, method, quick if method == "auto" else limit, study)
        for network, study, methods, limit, quick in _NETWORKS
        for method in ("auto", *methods)
    ),
)
_AIDS = {"both": (), "no LP start": ("lp_steps=0",), "no reduction": ("reduce=false",)}


def run(runner: Runner) -> str:
    """Return the table of all methods, and that of the aids."""
    results = {job: done for job in JOBS if (done := runner(job))}
    rows = [_row(job, done) for job, done in results.items()]
    headings = (
        "Network, method",
        "Limit",
        "Today",
        "Cost",
        "Bound",
        "Gap",
        "First",
        "Time",
        "Memory",
    )
    aided = (job for job in JOBS if job.method == "nlp" and job.network in ("c_town", "net6"))
    aids = [
        [f"{job.network}, {label}", *_stages(done)]
        for job in aided
        for label, options in _AIDS.items()
        if (done := runner(replace(job, options=options)) if options else results.get(job))
    ]
    stages = ("nlp", "Nodes", "LP start", "Ipopt", "Iterations", "Cost", "Time", "Memory")
    return f"{markdown(headings, rows)}\n{markdown(stages, aids)}"


def _row(job: Job, done: Done) -> list[str]:
    record = done.record
    today, gap, own = record.get("baseline"), record.get("gap"), done.own_seconds
    return [
        f"{job.study or job.network}, {job.method}",
        f"{job.time_limit:g} s",
        f"{today['cost']:.2f}" if today else "",
        done.cost,
        done.figure("lower_bound"),
        "" if gap is None else f"{100 * gap:.1f} %",
        f"{own[0]:.0f} s" if own else "",
        f"{done.seconds:.0f} s",
        f"{done.megabytes:.0f} MB",
    ]


def _stages(done: Done) -> list[str]:
    details = done.record.get("method_details", {})
    nodes, cells = details.get("network", {}).get("nodes", {}).get("reduced", ""), ["", "none", ""]
    for plan in details.get("plans", [])[:1]:
        ipopt = plan["nlp"]
        seconds = (
            f"{ipopt['seconds']:.0f} s{'' if ipopt['ending'] == 'optimal' else ', unfinished'}"
        )
        cells = [f"{plan['lp_start']['seconds']:.0f} s", seconds, str(ipopt["iterations"])]
    return [str(nodes), *cells, done.cost, f"{done.seconds:.0f} s", f"{done.megabytes:.0f} MB"]
