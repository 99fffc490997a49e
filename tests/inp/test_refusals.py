import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.inp import faults, reading

from .support import BASE, changed, extended

RULE = "[RULES]\nRULE 1\nIF TANK T1 LEVEL > 5\nTHEN PUMP P1 STATUS IS CLOSED\n"


def refusal_of(read, source):
    with pytest.raises(InputError) as caught:
        read(source)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (changed(("L2 T1 J2", "L2 T1 j2")), 12, "undefined node j2 (EPANET error 203). The near"),
        (changed(("0.5 6 20", "0,5 6 20")), 9, "Write decimals with a point"),
        (changed(("J1 10 0\n", "J1 10 0\nJ1 10 0\n")), 5, "duplicate ID label J1"),
        (changed(("T1 50 3", "T1 50 7")), 9, "between the minimum and the maximum"),
        (changed(("HC 40 45", "HC 40 45\nHC 50 60")), 14, "head must fall"),
        (changed(("HC 40 45", "HC 40 45\nHC 30 40")), 17, "nonincreasing x-values"),
        (changed((" HEAD HC", "")), 14, "no head curve or power"),
        (changed((" HEAD HC", " POWER 0")), 14, "illegal numeric value"),
        (changed(("J1 10 0\n", "J1 10 0\nJ9 5 0\n")), 5, "unconnected node"),
        (changed(("[CURVES]", "[CURVES]\n" + "C" * 40 + " 1 1")), 16, "at most 31 bytes"),
        (changed(("[PUMPS]", "[STATUS]\nP1 OPEN\n[PUMPS]")), 14, "defined above this line"),
        (changed(("J1 10 0", "J1 10 0 ;" + "x" * 1014 + "J7 y")), 4, "character 1023"),
        (extended("[PIPE]"), 36, "invalid section keyword [PIPE]"),
        (extended(RULE + RULE.replace("1\nIF", "2\nOR")), 42, "mis-placed clause"),
        (extended(RULE.replace("PUMP P1", "PUMP p1")), 39, "The nearest id is P1"),
        (extended(RULE.replace("P1 S", "P1\xa0S")), 39, "no-break space"),
        (BASE.replace("P1", "P\xe9", 1).replace("P1", "Pe\u0301"), 27, "accents are encoded"),
        (extended(RULE.replace("RULE 1", "RULE stop when full")), 37, "one word"),
        (extended(RULE.replace("RULE 1\n", "")), 37, "must begin with RULE"),
        (extended(RULE + "PRIORITY"), 40, "PRIORITY needs a number"),
        (extended(RULE.replace("> 5", "> NaN")), 38, "'NaN' is not a finite number"),
        (extended("[CURVES]\nV 0\n[TANKS]\nT2 0 1 0 2 5 0 V"), 37, "point is two numbers"),
        (changed(("J1 10", "J1 -inf")), 4, "not a finite number"),
        (changed(("DEM 0.5", "DEM 1e999")), 18, "not a finite number"),
        (changed(("J1 10", "J1 " + "x" * 900)), 4, "word of 900"),
        (changed(("24:00", "-24")), 30, "between zero and a century"),
    ],
    ids=lambda value: value if isinstance(value, int) else value[:20],
)
def test_a_fault_is_named_with_its_line_and_cause(read, text, line, cause):
    message = refusal_of(read, text)
    assert f"{read.path}, line {line}: " in message
    assert cause in message


IF, THEN = "IF TANK T1 LEVEL > 5\n", "THEN PUMP P1 STATUS IS CLOSED\n"


@pytest.mark.parametrize(
    ("rule", "line", "cause"),
    [
        ('RULE 2 ";" ";"\n' + IF + THEN, 0, "name is one word"),
        ("RULE 2\n" + IF.replace("LEVEL", "LEVL") + THEN, 1, "and not LEVL"),
        ("RULE 2\n" + IF.replace("TANK ", "") + THEN, 1, "kind of thing first"),
        ("RULE 2\n" + IF.replace(" > ", ">") + THEN, 1, "spaces between the words"),
        ("RULE 2\n" + IF.replace(">", "OVER") + THEN, 1, "OVER is none of"),
        ("RULE 2\n" + IF.replace("5", "5,5") + THEN, 1, "with a point"),
        ("RULE 2\n" + IF.replace("T1", "HILL") + THEN, 1, "has no node HILL"),
        ("RULE 2\n" + IF.replace("\n", " ") + THEN, 1, "a line of its own"),
        ("RULE 2\nIF SYSTEM CLOCKTIME > 13 PM\n" + THEN, 1, "up to 12:59 with AM or PM"),
        ("RULE 2\nIF SYSTEM CLOCK > 3\n" + THEN, 1, "and not CLOCK"),
        ("RULE 2\n" + IF + IF + THEN, 2, "IF cannot stand here"),
        ("RULE 2\n" + IF + THEN.replace("CLOSED", "OFF"), 2, "and not OFF"),
        ("RULE 2\n" + IF + "THEN PUMP P1 CLOSED", 2, "An action reads like"),
        ("RULE 2\n" + IF + THEN + "PRIORITY high", 3, "needs a number"),
        ("RULE 2\n" + IF + THEN + "END", 3, "and not with END"),
    ],
    ids=lambda value: value if isinstance(value, int) else value[-20:],
)
def test_a_fault_in_a_rule_names_the_rule_its_line_and_the_cause(read, rule, line, cause):
    message = refusal_of(read, extended(RULE + rule))
    assert f"line {40 + line}: in RULE 2, " in message
    assert cause in message


def volume_curve(*points):
    lines = "".join(f"VC {point}\n" for point in points)
    return changed(("6 20 0", "6 20 0 VC"), ("[PATTERNS]", lines + "[PATTERNS]"))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (volume_curve("0 900", "6 0"), 18, "VC is the volume curve of tank T1, so its volume must"),
        (volume_curve("0 0", "2 500", "3 400", "6 900"), 19, "from 500 to 400 between the levels"),
        (volume_curve("0 100", "6 100"), 18, "must rise with the level"),
        (volume_curve("6 900"), 17, "at least two points"),
        (volume_curve("0 0", "4 900"), 9, "those of volume curve VC from 0 to 4"),
        (volume_curve("6 900", "0 0"), 18, "in the order of their first numbers"),
        (changed(("HC 40 45", "HC 0 45")), 14, "In curve HC, the flow and the head must be above"),
        (changed(("HC 40 45", "HC 0 60\nHC 40 59.99\nHC 41 9")), 14, "HC, the head falls too"),
        (extended("[VALVES]\nV J1 J2 100 GPV HC"), 16, "head loss of valve V, so it needs"),
        (extended("[ENERGY]\nPUMP P1 EFFIC 0.7"), 37, "own efficiency is a curve"),
        (changed(("HEAD HC", "60 45 40")), 14, "two (head and flow) or five"),
        (changed(("HEAD HC", "60 70 40 20 65")), 14, "goes from 60 to 70"),
        (changed(("HEAD HC", "POWER 20hp")), 14, "kW in a metric model"),
    ],
    ids=lambda value: value if isinstance(value, int) else value[-20:],
)
def test_a_bad_curve_is_named_with_its_use_and_the_cause(read, text, line, cause):
    message = refusal_of(read, text)
    assert f"{read.path}, line {line}: " in message
    assert cause in message


def test_what_epanet_passes_over_in_curves_and_rules_gets_a_warning(read):
    assert "rest of curve VC on line 17" in read(volume_curve("0 0 2 500", "6 900")).notes[0]
    assert "RULE 2 on line 40 has no THEN" in read(extended(RULE + "RULE 2\n" + IF)).notes[0]


def test_all_faults_are_listed_at_once_with_the_users_own_line_numbers(read):
    text = changed(
        ("[JUNCTIONS]", "[OPTIONS]\nMAP town.map\n[JUNCTIONS]"),
        ("HEAD HC", "POWER 15"),
        ("J1 10 0", "J1 nan 0"),
        ("LINK P1 OPEN", "LINK P9 OPEN"),
        ("LINK P1 CLOSED AT TIME 7", "LINK P9 OPEN AT TIME 20"),
    )
    places = [line.split(": ")[0] for line in refusal_of(read, text).splitlines()[::2]]
    assert places == [f"{read.path}, line {number}" for number in (6, 29, 30)]


def test_a_long_list_of_faults_is_capped(read):
    text = extended("[REPORT]\nPAGE 10\n[STATUS]\n" + "".join(f"X{n} OPEN\n" for n in range(50)))
    lines = refusal_of(read, text).splitlines()
    assert lines[1:40:2] == [f"    X{number} OPEN" for number in range(20)]
    assert lines[40:] == ["... and 30 more."]


def test_a_message_cannot_steer_the_terminal(read):
    message = refusal_of(read, changed(("L2 T1 J2", "L2 T1 \x1b[2J")))
    assert "?[2J" in message
    assert "\x1b" not in message


def test_an_id_may_look_like_a_number_that_is_not_finite(read):
    text = BASE.replace("DEM", "INF").replace("J1", "nan").replace("L1", "1e999")
    assert read(text).network.node("J2").demands[0].pattern.id == "INF"
    assert "node 'J2' has a value that is not finite" in refusal_of(
        read, changed(("J2 20", "J2 nan"), text=text)
    )


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"\x06\x09<EPANET2>\x03\x00\x01", "File > Export > Network"),
        (b"PK\x03\x04\x00\x00\x08", "binary file"),
        (b"\xff\xfe[\x00T", "begins as UTF-16"),
        (b"time,price\n0:00,0.1\n", "not an EPANET model"),
        (b"[JUNCTIONS]\nA 1\nB 1\n[PIPES]\nL A B 1 1 1\n", "no tanks or reservoirs"),
    ],
)
def test_a_file_that_is_no_model_is_refused(read, saved, cause):
    message = refusal_of(read, saved)
    assert message.startswith(str(read.path))
    assert cause in message


def test_a_source_that_is_no_file_is_refused(read, tmp_path):
    assert "is a folder" in refusal_of(read, tmp_path)
    assert "does not exist" in refusal_of(read, tmp_path / "missing.inp")
    assert "cannot be read" in refusal_of(read, tmp_path / ("x" * 5000))
    assert "not a list" in refusal_of(read, [])


@pytest.mark.parametrize(
    ("module", "limit"), [(reading, "MAX_BYTES"), (reading, "MAX_LINES"), (faults, "MAX_ELEMENTS")]
)
def test_a_model_past_a_limit_is_refused(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 6)
    assert "limit" in refusal_of(read, BASE)


def test_a_parser_that_gives_no_answer_is_reported_against_the_file(read, monkeypatch):
    read.worker.close()  # a new one cannot start in no time
    monkeypatch.setattr(reading, "reading_timeout", lambda inp: 0)
    assert f"{read.path}: EPANET's parser fails on this file" in refusal_of(read, BASE)
