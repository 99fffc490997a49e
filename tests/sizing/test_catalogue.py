"""Catalogues as people type them."""

from dataclasses import replace

import openpyxl
import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.pipe_catalogue import read_catalogue
from hydro_opt.network.graph import HydraulicOptions
from hydro_opt.network.units import model_units
from tests.sizing.support import saved
from tests.study.support import town

METRIC = replace(town(), units=model_units("LPS", "m"))
US = replace(town(), units=model_units("GPM", "psi"))


def read(tmp_path, text, network=METRIC):
    return read_catalogue(saved(tmp_path, "pipes.csv", text), network)


def numbers(catalogue):
    return [value for size in catalogue.sizes for value in (size.diameter, size.cost)]


@pytest.mark.parametrize(
    "text",
    [
        "diameter_mm,cost_per_m\n304.8,45.72\n1016.0,1524\n",
        "304.8,45.72\n1016,1524",
        "1016 1524\n304.8 45.72\n",
        "Durchmesser [mm];Preis (€/m)\n304,8;45,72 €\n1016;1.524,00 €\n",
        'Price list\n\nCost ($/m),Diameter (in)\n$45.72,12\n"$1,524.00",40\n',
        "Diameter in mm,Cost in EUR per km\n304.8,45720\n1016,1524000\n",
        "size (m)\tcost per 100 ft\n0.3048\t1393.5456\n1.016\t46451.52\n",
        "Diameter,Cost\ninches,$/ft\n12,13.935456\n40,464.5152\n",
        "Diameter (mm) Cost ($/m)\n304.8 45.72\n1016 1524\n",
        "d,price\n12in,45.72/m\n1016 mm,$1524/m\n",
        'd;price\n12";45.72\n40";1524\n',
        "kind,size,cost\nDI,304.8,45.72\nDI,1016,1524\nTotal,1320.8,1569.72\n",
        "size,unit,cost\n12,in,45.72\n40,in,1524\n",
        "No,Material,DN,Inner diameter,Cost\n1,DI,300,304.8,45.72\n2,DI,1000,1016,1524\n",
        "ID,Diameter (in),Diameter (mm),Cost\n1,12,304.8,45.72\n2,40,1016,1524\n",
        "diameterMm,costPerM\nDN 304.8,45.72\nØ1016,1524\n304.8,45.72\nSource: a supplier\n",
        "costperft,diameterin\n13.935456,12\n464.5152,40\n",
        "Diameter (ins),Cost ($/L.F.)\n12,13.935456\n40,464.5152\n",
        "Diameter (mm) in stock,cost per m (at least 20 ft)\n304.8,45.72\n1016,1524\n",
        "Diameter in model,cost\n304.8,45.72\n1016,1524\n",
        "diameter,cost per 2.5 m\n304.8,114.3\n1016,3810\n",
        "diameter;cost per 2,5 m\n304,8;114,3\n1016;3810\n",
        "diameter,cost per 1.000 m\n304.8,45720\n1016,1524000\n",
        "Size (in),Unit,Unit price\n12,LF,13.935456\n40,LF,464.5152\n",
        "Unit,Size,Rate\nft,304.8,13.935456\nft,1016,464.5152\n",
        "size,unit,rate\n304.8,m,45.72\n1016,m,1524\n",
        "size,unit,rate\n0.3048,m,45.72\n1.016,m,1524\n",
        "OD,ID,cost\n355,304.8,45.72\n1200,1016,1524\n",
        "OD (in),ID,cost\n13.2,12,45.72\n42,40,1524\n",
        "ID,diameter,cost\n1,304.8,45.72\n2,1016,1524\n",
        "# Diameters in inches; prices in $ per foot\nd,cost\n12,13.935456\n40,464.5152\n",
        "Sizes in stock\nd,cost\n304.8,13.935456\n1016,464.5152\nPrices are per foot\n",
        "d,weight (kg/ft),cost\n304.8,9,45.72\n1016,80,1524\n",
    ],
)
def test_each_spelling_gives_the_same_sizes(tmp_path, text):
    assert numbers(read(tmp_path, text)) == pytest.approx([0.3048, 45.72, 1.016, 1524])


def test_bare_numbers_are_in_the_models_units(tmp_path):
    catalogue = read(tmp_path, "1 1/2,3.048\n2½,6.096\n", US)
    assert numbers(catalogue) == pytest.approx([0.0381, 10, 0.0635, 20])
    assert "from 1.5 to 2.5 in, with costs per ft" in catalogue.echo


def test_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Diameter (mm)", "Cost"], [100, 1.125], [150, 33]):
        book.active.append(row)
    book.save(tmp_path / "pipes.xlsx")
    assert numbers(read_catalogue(tmp_path / "pipes.xlsx", METRIC)) == [0.1, 1.125, 0.15, 33]


@pytest.mark.parametrize(
    ("law", "text", "roughness"),
    [
        ("H-W", "Diameter,C,Cost\n100,130,20\n150,130,33\n", 130),
        ("H-W", "100,20,130\n150,33,130\n", 130),
        ("H-W", "100,130,20\n150,130,33\n", 130),
        ("D-W", "Diameter,Cost,Roughness\n100,20,0.05\n150,33,0.05\n", 5e-5),
        ("D-W", "Diameter,Cost,ks (m)\n100,20,0.0001\n150,33,0.0001\n", 1e-4),
        ("D-W", "Diameter,Cost,Roughness (µm)\n100,20,7\n150,33,7\n", 7e-6),
        ("D-W", "Diameter,Cost,ε (10^-3 ft)\n100,20,0.5\n150,33,0.5\n", 1.524e-4),
        ("C-M", "Diameter,Cost,Manning n\n100,20,0.011\n150,33,0.011\n", 0.011),
    ],
)
def test_roughness_is_that_of_the_models_law(tmp_path, law, text, roughness):
    catalogue = read(tmp_path, text, replace(METRIC, options=HydraulicOptions(law)))
    assert numbers(catalogue) == pytest.approx([0.1, 20, 0.15, 33])
    assert [size.roughness for size in catalogue.sizes] == pytest.approx([roughness] * 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("diameter,cost\n", "no row with a diameter and a cost"),
        ("diameter\n100\n150\n", "no row with"),
        ("diameter,cost\n100,\n150,33\n", "row 2: the cost is missing"),
        ("diameter,cost\n100,abc\n150,33\n", "row 2: the cost 'abc' is not a number"),
        ("diameter,cost\nabc,20\n150,33\n", "row 2: the diameter 'abc' is not a number"),
        ("diameter,cost\n#REF!,20\n150,33\n", "row 2: the diameter '#REF!'"),
        ("diameter,cost\n100,20\n150,nan\n", "row 3: the cost 'nan' is not a number"),
        ("diameter,cost\n100,20\n150,-3\n", "row 3: a cost cannot be negative"),
        ("diameter,cost\n0,0\n150,33\n", "row 2: no pipe has a diameter of 0 mm"),
        ("diameter,cost\n0.1,20\n0.15,33\n", "give its unit"),
        ("diameter,cost\n100,20\n100,21\n", "row 3: an earlier row"),
        ("diameter,cost\n100,0\n", "every cost is 0"),
        ("diameter,cost\n100,20,5\n", "decimal commas in quotes"),
        ("304,8,45,73\n406,4,70,40\n", "decimal commas in quotes"),
        ("1,100,20\n2,150,33\n3,250,61\n", "three columns"),
        ("diameter,pipe cost,trench cost\n100,20,5\n", "could each be the cost"),
        ("diameter,price per kg\n100,20\n", "per length"),
        ("diameter,cost (k€/km)\n100,20\n", "whole currency"),
        ("diameter,cost (M$/km)\n100,20\n", "whole currency"),
        ("diameter,cost ($K/mile)\n100,20\n", "whole currency"),
        ("diameter,cost (kEUR/km)\n100,20\n", "whole currency"),
        ("diameter,cost\n100,2000 cents\n", "whole currency"),
        ("diameter,price each\n100,120\n", "per length"),
        ("diameter,length (m),price\n100,6,120\n", "per length"),
        ("diameter,weight (kg/m)\n100,20\n", "clearly the cost"),
        ("diameter,cost\n100,20\n8 in,50\n", "row 2: the diameter has no unit"),
        ("radius,cost\n100,20\n", "clearly the diameter"),
        ("diameter,cost,roughness\n100,20,0.05\n", "no roughness for H-W"),
        ("diameter,cost,Manning\n100,20,0.011\n", "head loss is H-W"),
    ],
)
def test_a_bad_catalogue_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=r"pipes\.csv") as refusal:
        read(tmp_path, text)
    assert cause in str(refusal.value)


def test_doubtful_rows_are_warned_of(tmp_path):
    unit, order = read(tmp_path, "12,45\n16,7\n").notes
    assert "12 to 16 mm" in unit
    assert "16 mm costs less than 12 mm" in order


def test_bare_millimetres_are_refused_on_a_model_in_inches(tmp_path):
    with pytest.raises(InputError, match="100 to 150 in"):
        read(tmp_path, "diameter,cost\n100,20\n150,33\n", US)
    assert read(tmp_path, "diameter (in),cost\n100,20\n150,33\n", US).notes == ()


@pytest.mark.parametrize(
    ("network", "text", "doubt"),
    [
        (US, "32,5\n200,40\n", "32 to 200 in"),
        (METRIC, "12,5\n60,40\n", "12 to 60 mm"),
        (US, "diameter (mm),cost\n100,20\n", "taken per ft"),
        (METRIC, "diameter (in),cost\n4,20\n", "taken per m"),
        (METRIC, "OD (mm),wall (mm),cost\n110,6.6,20\n", "used as the inner diameter"),
    ],
)
def test_what_had_to_be_assumed_is_warned_of(tmp_path, network, text, doubt):
    (note,) = read(tmp_path, text, network).notes
    assert doubt in note


def test_unused_columns_are_named(tmp_path):
    assert read(tmp_path, "diameter,cost,n\n100,20,0.011\n").echo.endswith("Not used: 'n'.")
