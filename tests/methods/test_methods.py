"""The three methods on the planning model, judged by EPANET's replay."""

import pytest

import hydro_opt as ho
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.period_methods.margins import Margins
from tests.flow.support import case_in, run_here
from tests.methods.support import STUDY, assert_predicted, brute_force, load, write

# The tank ends low under the model's own timers, so that today's operation is no answer.
TODAY = "LINK P CLOSED AT TIME 8"


def run(path, method, solver=None):
    study = ho.Study(**STUDY | {"tanks": {"final": "initial", "may_fill": False}})
    return ho.schedule(path, study, method=method, solver=solver, work_limit=10**4, workers=1)


def run_in(worker, path, method, solver=None, study=None, **options):
    return run_here(method, case_in(worker, path, **STUDY | (study or {})), solver, **options)


@pytest.fixture(scope="module")
def loop(tmp_path_factory, worker):
    """The network, and its optimum by brute force."""
    path = write(tmp_path_factory.mktemp("loop"), CONTROLS=TODAY)
    return path, brute_force(*load(path, worker))


# Pyomo's own HiGHS would set the threads of this whole process, so it runs as a user runs it.
@pytest.mark.parametrize(("method", "solver"), [("hybrid", None), ("benders", "appsi_highs")])
def test_the_result_has_the_optimum_its_gap_and_the_prediction(loop, method, solver):
    path, optimum = loop
    result = run(path, method, solver)
    assert result.accepted
    assert result.model_objective == pytest.approx(optimum, rel=1e-3)
    assert_predicted(result.outcome.prediction, result.outcome.verdict, cost=0.01, metres=0.1)
    if method == "benders":
        assert (result.lower_bound, result.gap) == (None, None)
    else:
        assert 0.9 * optimum < result.lower_bound <= optimum * (1 + 1e-5)
        assert result.to_dict()["gap"] == pytest.approx(1 - result.lower_bound / result.cost)


@pytest.mark.parametrize(
    ("method", "solver", "options"),
    [
        ("minlp", None, {}),
        ("minlp", "bonmin", {"start": False}),
        ("hybrid", "scip", {"refine": "doubling", "formulation": "logarithmic", "tangents": "no"}),
        ("benders", None, {}),
    ],
)
def test_each_finds_the_optimum_by_brute_force(loop, worker, method, solver, options):
    path, optimum = loop
    context = run_in(worker, path, method, solver, **options)
    objective, bound = context.statement.objective, context.statement.lower_bound
    assert context.best.bill.cost == pytest.approx(objective, rel=0.01)
    assert_predicted(context.predictions[-1], context.verdicts[-1], cost=0.01, metres=0.1)
    assert objective > 0.999 * optimum
    assert objective < 1.001 * optimum or solver == "bonmin"  # it is a local solver
    if method == "benders" or solver == "bonmin":
        assert bound is None
    else:
        assert 0.9 * optimum < bound <= optimum * (1 + 1e-5)


@pytest.mark.parametrize(
    ("method", "options"), [("hybrid", {"gap": 0.3}), ("benders", {"variant": "b"})]
)
def test_variable_speed_is_corrected_until_epanet_accepts(loop, worker, method, options):
    study = {"horizon": {"periods": ["12h"] * 2}, "pumps": {"speed": [0.8, 1.1]}}
    context = run_in(worker, loop[0], method, study=study, **options)
    assert any(run.setting not in (0.8, 1.0, 1.1, None) for run in context.best.trace.runs_of("P"))
    assert context.best.bill.cost == pytest.approx(context.statement.objective, rel=0.05)


def test_the_cheap_source_is_drawn_to_its_limit_at_a_listed_rate(tmp_path, worker):
    well = {"RESERVOIRS": "W 90", "JUNCTIONS": "W1 0 0\nW2 0 0", "VALVES": "V W1 W2 200 FCV 0"}
    path = write(tmp_path, PIPES="WA W W1 5 300 130\nWB W2 B 5 300 130", **well)
    sources = {"W": {"cost": 0.001, "rates": [0, 10], "daily_limit": 600}, "R": {"cost": 0.5}}
    bill = run_in(worker, path, "hybrid", study={"sources": {"id": sources}}).best.bill
    assert bill.source_volumes["W"] in [pytest.approx(n * 4 * 36, rel=1e-3) for n in (3, 4)]


def test_a_check_valve_that_never_passes_water_does_no_harm(tmp_path, worker, loop):
    spare = {"RESERVOIRS": "G 9", "JUNCTIONS": "X 0 0"}
    path = write(tmp_path, PIPES="GX G X 9 99 99 0 CV\nXB X B 9 99 99 0 Closed", **spare)
    assert run_in(worker, path, "hybrid").statement.objective == pytest.approx(loop[1], rel=1e-3)


def test_a_period_with_no_state_is_named(loop, worker):
    context = run_in(worker, loop[0], "hybrid", study={"velocity": {"max": 0.05}})
    assert not context.verdicts
    assert "from 00:00 to 04:00, no steady state" in context.statement.warnings[0]


def test_a_model_with_no_solution_says_so(loop, worker):
    context = run_in(worker, loop[0], "hybrid", study={"pumps": {"max_starts": 0}})
    assert not context.verdicts
    assert "There is no solution of the model of 6" in context.statement.warnings[0]


def test_a_time_out_says_so():
    result = ho.schedule("verleye", method="minlp", time_limit=0.01, workers=1)
    assert result.model_objective is None
    assert any("Raise the time limit" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "hybrid", "solver": "nonesuch"}, "'nonesuch' is not installed"),
        ({"method": "minlp", "solver": "highs"}, "highs cannot solve"),
        ({"solver": "scip"}, "auto takes no solver"),
        ({"options": {"gap": 1}}, "auto has no options"),
        ({"method": "hybrid", "options": {"segment": 4}}, "Did you mean 'segments'"),
        ({"method": "benders", "options": {"variant": "c"}}, "'a' or 'b', not 'c'"),
        ({"method": "minlp", "options": {"period": "soon"}}, "Option period of method minlp"),
        ({"method": "minlp", "options": ["gap"]}, "must be a dict"),
    ],
)
def test_a_wrong_solver_or_option_is_bad_input(arguments, cause):
    with pytest.raises(ho.InputError, match=cause):
        ho.schedule("demo", **arguments)


def test_an_element_that_cannot_be_represented_is_bad_input(tmp_path):
    with pytest.raises(ho.InputError, match="benders cannot represent the emitter at junction B"):
        run(write(tmp_path, EMITTERS="B 0.1"), "benders")


def test_margins_grow_with_each_miss_and_can_be_taken_back(tmp_path, worker):
    _, system = load(write(tmp_path), worker)
    misses = [Violation("tanks.final", "T", 0, 0.2, ""), Violation("pressure.min", "B", 0, 1, "")]
    once = Margins().widened(misses)
    twice = once.widened(misses[:1])
    finals = [m.applied(system).tanks[0].final for m in (once, once.halfway_to(twice), twice)]
    assert finals == pytest.approx([3.22, 3.33, 3.44])
    assert [j.lowest for j in twice.applied(system).junctions[1:3]] == pytest.approx([26.1, 28])
