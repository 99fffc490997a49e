"""The reduction itself, against EPANET and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from hydro_opt.errors import InputError
from hydro_opt.hydraulics.reduction import reduce_network, reduced_limits
from hydro_opt.hydraulics.reduction.states import demands_at
from hydro_opt.network.laws import head_loss
from tests.inp.support import run
from tests.reduction.support import ROUGHNESS, errors, random_text, reduced, text_of

TIMES = [hour * 3600 for hour in range(6)]
ENDS = "A 0\nZ 0 60 DAY"


def between(law, pipes, junctions="", more=""):
    """Return a model with these pipes from A to Z, where {a} and {b} are two roughnesses."""
    a, b = ROUGHNESS[law]
    return text_of(f"{ENDS}\n{junctions}", f"IN R A 9 500 {b}\n{pipes.format(a=a, b=b)}", law, more)


UNLIKE_PAIR = "P A Z 900 200 {a}\nQ Z A 400 150 {b}"
FITTED_PAIR = "P A Z 900 200 {a} 8\nQ Z A 400 150 {b} 2"
TWINS = "P A Z 900 200 {a} 4\nQ Z A 900 200 {a} 4"
UNLIKE_ROW = "P A B 900 200 {a} 5\nQ C B 400 250 {b}\nS C Z 70 150 {b} 1"
ALIKE_ROW = "P A B 900 200 {a} 5\nQ C B 400 200 {a}\nS C Z 70 200 {a} 1"


@pytest.mark.parametrize(
    ("pipes", "exact_laws"),
    [
        (UNLIKE_PAIR, "H-W C-M"),
        (UNLIKE_PAIR + "\nS A Z 50 80 {a}", "H-W C-M"),
        (FITTED_PAIR, "C-M"),
        (TWINS, "H-W C-M D-W"),
        (UNLIKE_ROW, "H-W C-M"),
        (ALIKE_ROW, "H-W C-M D-W"),
    ],
)
@pytest.mark.parametrize("law", ROUGHNESS)
def test_pipes_merge_exactly_where_the_law_allows_and_else_closely(read, law, pipes, exact_laws):
    model = read(between(law, pipes, "B 0\nC 0" if " B " in pipes else ""))
    reduction, inp = reduced(model, 0, ["A", "Z"])
    assert (len(reduction.network.links) == 2) == (law in exact_laws)
    assert max(errors(model, reduction, inp)) < 1e-4
    reduction, inp = reduced(model, 0.5, ["A", "Z"])
    assert len(reduction.network.links) == 2
    assert errors(model, reduction, inp)[0] < 0.5


@pytest.mark.parametrize("law", ROUGHNESS)
@pytest.mark.parametrize("seed", range(5))
def test_random_networks(read, law, seed):
    model = read(random_text(seed, law))
    network, sizes = model.network, []
    for accuracy, allowed in ((0, 1e-3), (0.02, 0.08), (0.3, 1.2)):
        reduction, inp = reduced(model, accuracy)
        small = reduction.network
        sizes.append(len(small.nodes))
        assert errors(model, reduction, inp)[0] < allowed
        total = demands_at(network, TIMES).sum(axis=0)
        assert demands_at(small, TIMES).sum(axis=0) == pytest.approx(total, rel=1e-12)
        assert run(inp).demands[:, :-2].sum(axis=1) == pytest.approx(total / small.units.flow.size)
        assert list(small.node_index) == [n for n in network.node_index if n in small.node_index]
        assert set(reduction.node_map.values()) == set(small.node_index)
        assert set(reduction.link_map.values()) - {None} == set(small.link_index)
    assert len(network.nodes) > sizes[0] > sizes[1] >= sizes[2]


def test_a_dead_end_tree_folds_into_its_root_by_pattern_and_category(read):
    more = "[DEMANDS]\nB 2 DAY ;homes\nB 1 NIGHT ;farms\nC 3 DAY ;homes\nC -1 DAY ;homes"
    pipes = "P A Z 900 200 {a}\nQ B Z 400 90 {b} 3\nS B C 70 60 {b}"
    model = read(between("D-W", pipes, "B 5\nC 9", more))
    reduction, inp = reduced(model, 0)
    (root,) = reduction.network.junctions
    litres = {(d.pattern.id, d.category, round(d.base * 1000, 2)) for d in root.demands}
    assert litres == {("DAY", "", 60), ("DAY", "homes", 5), ("DAY", "homes", -1)} | {
        ("NIGHT", "farms", 1)
    }
    assert max(errors(model, reduction, inp)) < 1e-5


def sequence(read, law):
    """Return a reduced sequence with demands, its pipes' resistances, and the demands passed."""
    pipes = "P A B 900 200 {a}\nQ C B 400 250 {b}\nS C D 70 150 {b}\nU Z D 500 200 {a}"
    network = read(between(law, pipes, "B 0 4 DAY\nC 0 7 NIGHT\nD 0 2")).network
    resistances = np.array([head_loss(pipe, 1.0, network.options) for pipe in network.links[1:]])
    passed = np.cumsum([np.zeros(len(TIMES)), *demands_at(network, TIMES)[2:5]], axis=0)
    return reduce_network(network, 5, ["A", "Z"]), resistances, passed


@pytest.mark.parametrize(("law", "power", "within"), [("C-M", 2, 1e-12), ("H-W", 1.852, 1e-4)])
def test_the_demand_split_and_the_variance_term_follow_the_closed_form(read, law, power, within):
    reduction, resistances, passed = sequence(read, law)
    small, weights = reduction.network, resistances / resistances.sum()
    mean = weights @ passed
    assert demands_at(small, TIMES)[0] == pytest.approx(mean)
    pipe = small.links[1]
    for at, variance in enumerate(reduction.flow_variances(TIMES)[pipe.id]):
        assert variance == pytest.approx(weights @ (passed[:, at] - mean[at]) ** 2)
        for inflow in (0.08, -0.06):
            true = resistances @ np.abs(inflow - passed[:, at]) ** power
            square = (inflow - mean[at]) ** 2 + (power - 1) * variance
            loss = head_loss(pipe, 1.0, small.options) * square ** (power / 2)
            assert loss == pytest.approx(true, rel=within)


def test_the_variance_term_of_twin_sequences_gives_their_loss(read):
    pipes = "P A B 900 200 {a}\nQ Z B 400 200 {a}\nS C A 900 200 {a}\nU C Z 400 200 {a}"
    model = read(between("C-M", pipes, "B 0 4\nC 0 4"))
    reduction, inp = reduced(model, 5, ["A", "Z"])
    _, pipe = reduction.network.links
    variance, flow = reduction.flow_variances([0])[pipe.id][0], run(inp).flows[0, 1]
    options, size = model.network.options, model.network.units.flow.size
    loss = head_loss(pipe, 1.0, options) * ((flow * size) ** 2 + variance)
    assert abs(loss) == pytest.approx(-np.diff(run(model.inp).heads[0, :2])[0], rel=1e-5)


def test_a_cluster_of_short_pipes_becomes_one_junction(read):
    corners = "ABCZ"
    mesh = [f"{x}{y} {x} {y} 2 300 120" for x in corners for y in corners if x < y]
    model = read(between("H-W", "\n".join(mesh), "B 0 5\nC 0 5"))
    assert len(reduced(model, 0)[0].network.junctions) == 4
    reduction, inp = reduced(model, 0.05)
    assert len(reduction.network.junctions) == 1
    assert errors(model, reduction, inp)[0] < 0.01


@pytest.mark.parametrize(
    ("more", "keep", "stay"),
    [
        ("", ["C"], "C"),
        ("", ["Q"], "B C Q"),
        ("[EMITTERS]\nC 0.1", [], "C"),
        ("[STATUS]\nQ Closed", [], "B C Q"),
        ("[PIPES]\nV B C 5 100 100 0 CV", [], "B C V"),
        ("[VALVES]\nV B C 100 TCV 5", [], "B C V"),
        ("[CONTROLS]\nLINK Q CLOSED IF NODE Z BELOW 1", [], "B C Q Z"),
        ("[RULES]\nRULE 1\nIF NODE Z HEAD < 1\nTHEN PIPE Q STATUS IS CLOSED", [], "B C Q Z"),
        ("[RULES]\nRULE 1\nIF LINK Q FLOW < 1\nTHEN PIPE IN STATUS IS OPEN", [], "B C Q"),
        ("[RULES]\nRULE 1\nIF NODE B DEMAND > 1\nTHEN PIPE IN STATUS IS OPEN", [], "B C P Q"),
        ("[LEAKAGE]\nQ 1 0\nP 0 0", [], "B C Q"),
        ("[SOURCES]\nC MASS 1", [], "C"),
        ("Quality Trace C", [], "C"),
        ("Demand Model PDA", [], "Z"),
    ],
)
def test_what_must_stay_stays(read, more, keep, stay):
    model = read(between("H-W", UNLIKE_ROW, "B 0\nC 0", more))
    small = reduced(model, 1000, ["A", *keep])[0].network
    assert {*small.node_index, *small.link_index} == {"R", "A", "IN", *stay.split()} | {
        link.id for link in small.links if link.id in "PQS"
    }
    for name in set(stay.split()) & small.link_index.keys():
        assert small.link(name) == model.network.link(name)


def test_a_junction_before_a_full_tank_takes_its_head_from_the_network(read):
    pipes = "IN R A 9 300 100\nP A B 900 200 100\nQ B T 50 200 100"
    model = read(text_of("A 0\nB 0", pipes, reservoirs="R 100\n[TANKS]\nT 50 4 0 4 30 0"))
    reduction, inp = reduced(model, 0, ["A"])
    assert reduction.node_map["B"] == "A"
    assert errors(model, reduction, inp)[0] < 1e-4


def test_an_error_in_the_mains_is_not_blown_up_by_a_thin_collapsed_pipe(read):
    pipes = "P A B 900 400 120\nQ B Z 900 400 120\nS A C 900 400 120\nU C Z 905 400 120"
    model = read(between("H-W", f"{pipes}\nTHIN B C 100 25 120", "B 0\nC 0"))
    reduction, inp = reduced(model, 0.01, ["A", "Z", "IN"])
    assert reduction.link_map["THIN"] is None
    assert errors(model, reduction, inp)[0] < 0.01


def test_limits_carry_over_so_that_the_same_margin_is_left(read):
    model = read(random_text(1, "H-W"))
    network, heads = model.network, run(model.inp).heads
    reduction = reduce_network(network, 0.1)
    limits = {junction.id: 20.0 for junction in network.junctions}

    def margins(limits, row):
        return [row[network.node_index[j]] - network.node(j).elevation - limits[j] for j in limits]

    lowest, highest = reduced_limits(reduction, limits, limits, heads[2])
    assert set(lowest) == {junction.id for junction in reduction.network.junctions}
    assert min(margins(lowest, heads[2])) == pytest.approx(min(margins(limits, heads[2])))
    assert max(margins(highest, heads[2])) == pytest.approx(max(margins(limits, heads[2])))
    by_default = reduced_limits(reduction, limits, {})[0]
    assert all(min(margins(by_default, row)) < min(margins(limits, row)) + 0.01 for row in heads)


def test_a_long_chain_needs_no_recursion(read):
    network, count = read(between("H-W", "P A Z 1 300 100")).network, 3000
    (start, end, source), (inlet, pipe) = network.nodes, network.links
    inner = [replace(start, id=f"J{at}") for at in range(count)]
    ids = ["A", *(junction.id for junction in inner), "Z"]
    chain = [replace(pipe, id=f"L{at}", start=ids[at], end=ids[at + 1]) for at in range(count + 1)]
    long = replace(network, nodes=(start, end, *inner, source), links=(inlet, *chain))
    _, merged = reduce_network(long, 0, ["A", "Z"]).network.links
    assert (merged.length, merged.roughness) == pytest.approx((count + 1, 100))


@pytest.mark.parametrize(("accuracy", "keep"), [(-1, []), (float("nan"), []), (0, ["nowhere"])])
def test_bad_arguments_are_refused(read, accuracy, keep):
    with pytest.raises(InputError, match=r"accuracy|nowhere"):
        reduce_network(read(between("H-W", TWINS)).network, accuracy, keep)
