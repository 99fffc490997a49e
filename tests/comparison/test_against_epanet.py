"""The figures of a comparison on the demo, against a plain loop over EPANET's toolkit.

The loop is told only the draws. It writes its own controls, and does its own sums.
"""

import re

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.files.catalogue import locate
from hydro_opt.level_control.long_run import COMPARISON
from hydro_opt.workers.worker import Worker

DAYS, SEED, ERROR = 4, 5, 0.2
PUMPS = "Works1", "Works2", "Booster"
TANKS = {"Castle": (98, 0.5, 6.0), "Park": (98, 0.5, 6.0), "Ridge": (146, 0.4, 5.0)}
PRICES = [0.09] * 7 + [0.17] * 9 + [0.32] * 4 + [0.17] * 3 + [0.09]
RUNS = {
    "ample": [("Works1", 0, 16), ("Works2", 1, 7), ("Works2", 20, 23), ("Booster", 2, 13)],
    "scant": [("Works1", 0, 14), ("Works2", 1, 7), ("Works2", 20, 23), ("Booster", 2, 10)],
}
# The toolkit's codes.
DURATION, HYDSTEP, DEMANDMULT, HEAD, SETTING, ENERGY = 0, 1, 4, 10, 12, 13


def solves(inp, factors, engine):
    """Return a row for each solve: its time, step, power, each pump's speed, each tank's head."""
    rows, time, step = [], 0, 1
    with Project(inp.encode(), engine) as en:
        en.set_time(DURATION, 3600 * len(factors))
        en.set_time(HYDSTEP, 300)
        pumps = [en.integer("getlinkindex", pump.encode()) for pump in PUMPS]
        tanks = [en.integer("getnodeindex", tank.encode()) for tank in TANKS]
        en.call("initH", 0)
        while step:
            en.call("setoption", DEMANDMULT, float(factors[time // 3600 % len(factors)]))
            en.seconds("runH")
            power = sum(en.real("getlinkvalue", pump, ENERGY) for pump in pumps)
            speeds = [en.real("getlinkvalue", pump, SETTING) for pump in pumps]
            heads = [en.real("getnodevalue", tank, HEAD) for tank in tanks]
            step = en.seconds("nextH")
            rows.append([time, step, power, *speeds, *heads])
            time += step
    return np.array(rows)


def figures(rows):
    times, steps, power = rows[:, :3].T
    bottom, floor, top = np.array(list(TANKS.values())).T
    on, shares = rows[:-1, 3:6] > 0, (rows[:, 6:] - bottom - floor) / (top - floor)
    empty = shares < 1e-4
    return {
        "cost_per_day": power
        * steps
        @ np.take(PRICES, times.astype(int) // 3600 % 24)
        / 3600
        / DAYS,
        "peak_power": power[:-1].max(),
        "starts_per_day": (on[1:] & ~on[:-1]).sum() / DAYS,
        "hours_under_reserve": steps[(shares < 0.1).any(axis=1)].sum() / 3600,
        "empty_tanks": {
            t: times[e.argmax()] for t, e in zip(TANKS, empty.T, strict=True) if e.any()
        },
    }


def controls(name, text, biases):
    """Return the model under a strategy. A meter that reads high switches at a lower level."""
    if name == "today":
        pattern = r"NODE (\w+) (BELOW|ABOVE) ([\d.]+)"
        return re.sub(pattern, lambda m: f"NODE {m[1]} {m[2]} {float(m[3]) - biases[m[1]]}", text)
    lines = [f"LINK {pump} CLOSED AT TIME 0" for pump in PUMPS]
    for pump, start, end in RUNS[name]:
        lines += [
            f"LINK {pump} OPEN AT CLOCKTIME {start}",
            f"LINK {pump} CLOSED AT CLOCKTIME {end}",
        ]
    text = re.sub(r"^ *LINK .*$", "", text, flags=re.MULTILINE)
    return text.replace("[CONTROLS]", "\n".join(["[CONTROLS]", *lines]))


def test_each_figure_of_each_draw_is_what_a_plain_run_gives(tmp_path):
    for name, runs in RUNS.items():
        lines = "".join(f"{start}:00,{end}:00,{pump}\n" for pump, start, end in runs)
        (tmp_path / f"{name}.csv").write_text(f"start,end,link\n{lines}")
    keywords = {"demand_error": ERROR, "level_error": 0.3, "seed": SEED, "workers": 1}
    given = [tmp_path / f"{name}.csv" for name in RUNS]
    result = ho.compare("demo", given, days=DAYS, draws=2, **keywords)
    text, rows = locate("demo").path.read_text(), result.to_dict()["strategies"]
    for name, row in zip(["today", *RUNS], rows, strict=True):
        # The timers fill tanks, where a plain run of EPANET 2.3.5 loses water and 2.2 does not.
        engine = Engine.REPLAY if name == "today" else Engine.PREVIOUS
        with Worker() as worker:
            plain = []
            for run, drawn in zip(row["runs"], result.drawn, strict=True):
                random = np.random.default_rng((SEED, COMPARISON, drawn["draw"]))
                hourly = 1 + ERROR / 2 * random.uniform(-1, 1, 24 * DAYS)
                factors = np.repeat(drawn["demand_factors"], 24) * hourly
                inp = controls(name, text, drawn["meter_biases"])
                plain.append(own := figures(worker.call(solves, inp, factors, engine, timeout=300)))
                for key in ("cost_per_day", "peak_power", "starts_per_day"):
                    assert run[key] == pytest.approx(own[key], rel=1e-3), (name, key)
                hours = own["hours_under_reserve"]
                assert run["hours_under_reserve"] == pytest.approx(hours, abs=0.25), name
                assert run["empty_tanks"] == pytest.approx(own["empty_tanks"], abs=60), name
            costs = [each["cost_per_day"] for each in plain]
            assert row["cost_per_day"] == pytest.approx(np.mean(costs), rel=1e-3)
            assert row["cost_std"] == pytest.approx(np.std(costs, ddof=1), abs=0.1)
            assert row["peak_power"] == pytest.approx(max(x["peak_power"] for x in plain), rel=1e-3)
    assert rows[0]["cost_std"] > 1 and rows[0]["passed"] == 2
    assert rows[2]["empty_tanks"] and rows[2]["hours_under_reserve"] > 1 and not rows[2]["passed"]
