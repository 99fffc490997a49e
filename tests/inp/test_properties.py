"""Seeded random networks and mangled files."""

import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.errors import InputError
from hydro_opt.files.inp import patch
from hydro_opt.network.operation import DAY
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.policies.schedule import Run, Schedule
from tests.readers.support import NEWLINES, damaged, seeded

from .support import DAY_RATE, energy_report, problem_for, run
from .test_graph import US_MODEL

JUNK = [
    *(b"", b'"', b'""', b'"a b"', b";", b"\n", b"\r", b"\0", b"\xff", b"[", b"[END]", b"[RULES]"),
    *(b"0", b"-1", b"1e308", b"1e-308", b"nan", b"1:2:3:4:5", b"%s%n", b"x" * 300, b" " * 1100),
    *(b"RULE", b"ELSE", b"PRIORITY", b"DISABLED", b"POWER", b"PATTERN", b"P", b"T", b"UNITS LPS"),
]


def random_network(rng):
    """Return a network's text, and its text without all that acts on the pump P0."""
    junctions = [f"J{number}" for number in range(rng.randint(2, 6))]
    pipes = [(name, rng.choice(junctions[:at])) for at, name in enumerate(junctions) if at]
    pipes += [("T", rng.choice(junctions)), rng.sample(junctions, 2)]
    sections = {
        "JUNCTIONS": [f"{name} {rng.randint(0, 20)} {rng.uniform(1, 6):.2f}" for name in junctions],
        "RESERVOIRS": ["R 10"],
        "TANKS": [f"T 45 {rng.uniform(3, 6):.2f} 0 9 {rng.randint(25, 35)}"],
        "PIPES": [
            f"L{at} {a} {b} {rng.randint(50, 900)} 250 110" for at, (a, b) in enumerate(pipes)
        ],
        "PUMPS": [f"P0 R J0 HEAD C<{rng.choice(['', ' PATTERN 1'])}>", "P1 R J0 HEAD C"],
        "CURVES": [f"C {rng.randint(20, 40)} 50"],
        "PATTERNS": [
            "1" + "".join(f" {rng.uniform(0.9, 1.2):.2f}" for _ in range(rng.randint(1, 30)))
        ],
        "CONTROLS": ["<LINK P0 CLOSED IF NODE T ABOVE 6>", "LINK P1 CLOSED IF NODE T ABOVE 7"],
        "RULES": [
            f"RULE a\nIF TANK T LEVEL < {rng.randint(2, 5)}\nTHEN <PUMP P0 STATUS IS OPEN\nAND >"
            "PUMP P1 STATUS IS OPEN\n<ELSE PUMP P0 SETTING IS 0.95>"
        ],
        "TIMES": ["DURATION 24", f"HYDRAULIC TIMESTEP {rng.choice(['1:00', '20 MIN', '0.5'])}"],
        "OPTIONS": [f"UNITS {rng.choice(['LPS', 'CMH'])}"],
    }
    newline = rng.choice(["\n", "\r\n", " ;\n\n"])
    text = "".join(
        f"[{rng.choice([name, name.lower()])}]\n" + "\n".join(lines) + "\n"
        for name, lines in sections.items()
    ).replace("\n", newline)
    marked = re.compile(r"<(?! )([^>]*)>|<( PATTERN 1)>")
    return marked.sub(r"\1\2", text), marked.sub("", text)


@pytest.mark.parametrize("seed", range(25))
def test_reading_patching_and_reading_again_keeps_the_hydraulics(read, seed):
    rng = random.Random(seed)
    text, released = random_network(rng)
    model = read(text)
    baseline = patch(model, problem_for(model, {"P0": DAY_RATE}), None)
    assert run(read(baseline).inp).equals(run(text))

    times = sorted(rng.sample(range(1, DAY), 6))
    runs = tuple(Run("P0", *span) for span in zip(times[::2], times[1::2], strict=True))
    schedule = Schedule(("P0",), runs)
    states = zip((0, *times), ("CLOSED", "OPEN") * 4, strict=False)
    timers = "".join(f"LINK P0 {state} AT TIME {time}.5 SEC\n" for time, state in states)
    inp = patch(model, problem_for(model), schedule)
    assert run(inp).equals(run(f"{released}\n[CONTROLS]\n{timers}"))

    prices = Prices((0, *sorted(rng.sample(range(600, DAY, 600), 3))), (0.1, -0.2, 0.0, 0.3))
    priced = patch(model, problem_for(model, {"P0": prices}), schedule)
    again = read(priced)
    assert patch(again, problem_for(again, {"P0": prices}), schedule) == priced
    assert again.network.link_index == model.network.link_index
    cost = run(priced).cost(model.network.link_index["P0"], prices)
    assert energy_report(priced)[0][0] == pytest.approx(cost, rel=1e-5)


def mangled(rng):
    words = re.split(rb"(\s)", US_MODEL.encode())
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(words))
        if rng.random() < 0.8:
            words[at] = rng.choice(JUNK if rng.random() < 0.7 else words)
        else:
            del words[at : at + rng.choice([2, 10, 1000])]
    return b"".join(words)


@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_file_is_refused_or_else_can_be_patched(read, seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(75):
        try:
            model = read(mangled(rng))
        except InputError as error:
            assert str(error).startswith(str(read.path))
            outcomes.add("refused")
            continue
        pumps = tuple(pump.id for pump in model.network.pumps)
        problem = problem_for(model, dict.fromkeys(pumps, DAY_RATE), pumps)
        patched = read(patch(model, problem, Schedule(pumps, ()))).network
        assert patched.link_index == model.network.link_index
        assert patched.times.duration == DAY
        outcomes.add("patched")
    assert outcomes == {"refused", "patched"}


@settings(seeded, max_examples=seeded.max_examples // 2)
@given(
    st.randoms(use_true_random=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(NEWLINES),
    st.sampled_from([" ", "\t", "  \t "]),
)
def test_a_model_reads_the_same_however_it_is_saved(read, rng, encoding, newline, space):
    text = random_network(rng)[0].replace("\r", "").replace("J1", "Jé")
    saved = text.replace(" ", space).replace("\n", newline).encode(encoding)
    network = read(saved).network
    assert network == read(text).network
    assert "Jé" in network.node_index


@seeded
@given(damaged(st.just(US_MODEL.encode())))
def test_a_model_with_damaged_bytes_is_read_or_refused_by_name(read, content):
    try:
        network = read(content).network
    except InputError as error:
        assert str(error).startswith(str(read.path))
    else:
        assert all({link.start, link.end} <= set(network.node_index) for link in network.links)
