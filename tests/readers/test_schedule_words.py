"""Schedules in other languages, with rows of units, and with pumps of any name."""

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import read_schedule, schedule_table, write_schedule
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.schedule import Run, Schedule
from tests.study.support import pump, saved, town
from tests.study.test_schedule_layouts import read

RUNS = [(0, 6.5), (13, 16.25, 0.95)]
ODD_NAMES = [
    *("#1 #2", "# //", "12:30 13:30", "closed open", "on off", "time Time", "1 2", "0 1", "1 01"),
    *("1.0 1e0", "p1 P1", "link setting", "start end", "pump status", "Total min", "AM PM", "h m"),
    *("nan NA", "'a a", "=1 -", "a,b a|b", "7-16 20-23", "2026-01-15 7h", "50% pct", "od do"),
    *("P(1) P[m]", "price notes", "date hour", "e\u0301 x\u00a0y", "True None", "sep=, elapsed"),
]


@pytest.mark.parametrize(
    "heading",
    [
        *("Bomba;Liga;Desliga;Velocidade", "Pumpe;Ein;Aus;Drehzahl", "Pumpe;An;Aus;Drehzahl"),
        *("Pompe;Marche;Arrêt;Vitesse", "Pompe;Heure de début;Heure de fin;Vitesse"),
        *("Bomba;Hora de arranque;Hora de parada;Velocidad", "Bomba;Hora inicial;Hora final;Speed"),
        *("Pompa;Accensione;Spegnimento;Velocità", "Pompa;Dalle;Alle;Velocità"),
        *("Pomp;Aan;Uit;Toerental", "Pompa;Od;Do;Prędkość", "Equipamento;Início;Fim;Rotação"),
    ],
)
def test_headings_in_other_languages(tmp_path, heading):
    assert read(tmp_path, f"{heading}\nP1;00:00;06:30;1\nP1;13:00;16:15;0,95")[0] == RUNS


@pytest.mark.parametrize(
    "text",
    [
        "Pump,On,Off,Speed\n,hh:mm,hh:mm,-\nP1,00:00,06:30,1\nP1,13:00,16:15,0.95",
        "Pump,On,Off,Speed\n-,[h],[h],[%]\nP1,0,6.5,100\nP1,13,16.25,95",
        "Pump,Start,Duration,Speed\nUnit,HH:MM,min,rel.\nP1,00:00,390,1\nP1,13:00,195,0.95",
        "Pumpe;Ein;Aus;Drehzahl\n(id);Uhr;Uhr;0-1\nP1;0:00;6:30;1\nP1;13:00;16:15;0,95",
        "Hora,Bomba,Estado,Velocidade\nh,,on/off,%\n0,P1,ligada,\n6.5,P1,desligada,\n"
        "13,P1,ligada,95\n16.25,P1,desligada,",
        "Pump,On,Off,Speed\n,clock,clock,relative to full\nP1,0:00,6:30,1\nP1,13:00,16:15,0.95",
        "time,P1\nmin,%\n0,100\n390,0\n780,95\n975,0",
        "time,P1\nhh:mm,0/1\n0:00,1\n6:30,0\n13:00,0.95\n16:15,0",
        "Pump,Hours,Speed\nP1,00:00-06:30,1\nP1,1-4:15pm,0.95",
    ],
)
def test_rows_of_units_and_windows(tmp_path, text):
    assert read(tmp_path, text)[0] == RUNS


@pytest.mark.parametrize(
    "text",
    [
        'Pump,Hours\nP1,"00:00-06:30, 13:00-16:15"\nP2,-',
        "Bomba;Horário;Estado\nP1;0h às 6h30 e 13h às 16h15;liga",
        "Pump plan,June\nPump,0:00-6:30,6:30-13:00,13:00-16:15\nP1,1,0,1",
        "Pump,P1,printed,12:45\ntime,P1\n0:00-6:30,1\n13:00-16:15,1",
        "time;P1\n00:00-06:30 / 13:00-16:15;1",
    ],
)
def test_several_windows_in_a_cell(tmp_path, text):
    assert read(tmp_path, text)[0] == [(0, 6.5), (13, 16.25)]


def test_a_valve_is_set_in_the_unit_below_its_heading(tmp_path):
    problem = load_problem(town()).problem
    schedule, _ = read_schedule(saved(tmp_path, "time,FCV\nh,m3/h\n0,36"), problem)
    assert schedule.runs_of("FCV")[0].setting == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Szivattyú;Be;Ki\nP1;00:00;06:30\nP1;13:00;16:15", "its times stand under 'Be', 'Ki'"),
        ("Pump;Start;Ki\nP1;00:00;06:30", "its times stand under 'Start', 'Ki'"),
        ("Szivattyú;Be;Ki\nP1;0;6\nP2;0;1", "its times stand under 'Be', 'Ki'"),
        ("P1;00:00;06:30\nP1;13:00;16:15", "it has no headings"),
        ("pump,start,end\n,1:00,5:00", "row 2: it names no link"),
    ],
)
def test_times_of_unknown_meaning_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("names", ODD_NAMES)
def test_our_own_schedule_is_read_back_whatever_its_pumps_are_named(tmp_path, names):
    one, other = names.split(" ")
    for links in ((one, other), (other, one), (one,)):
        problem = load_problem(town([pump(link) for link in links])).problem
        runs = (Run(links[0], HOUR, 5 * HOUR, 1.0), Run(links[0], 20 * HOUR, DAY, 0.9))
        schedule = Schedule(links, runs)
        table = schedule_table(schedule, problem.network, DAY)
        assert read_schedule(table, problem)[0] == schedule
        text = write_schedule(schedule, problem.network)
        assert read_schedule(saved(tmp_path, text), problem)[0] == schedule
        if "'" not in names:
            assert read_schedule(saved(tmp_path, table.to_csv()), problem)[0] == schedule
