"""The report in a real browser, opened from a file with the network off."""

import shutil
from contextlib import contextmanager
from dataclasses import replace

import pytest

import hydro_opt
from hydro_opt.analysis.design import Chart, Design, Figure, Listing, ListingColumn, NetworkMap
from hydro_opt.analysis.outcome import Prediction, SolverReport

from .support import BASE, validated

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
TANK = "<script>alert(1)</script>"
PUMP = "</text><svg/onload=alert(2)>"
JUNCTION = "</title><img/src=x>'&lt水"
TITLE = '</p>"><script>alert(3)</script>{{ 7 * 7 }}'
FILE = "<img src=x onerror=alert(4)>.inp"
TAGS = """html head meta title style body header section aside div p h1 h2 h3 a b em strong span
code pre ul li table thead tbody tr th td details summary figure figcaption
svg g path line circle text"""
# The text in an SVG that reaches beyond its figure, or runs into its neighbour on an axis.
UNREADABLE = """() => [...document.querySelectorAll("svg text")].filter(text => {
    const box = text.getBoundingClientRect(), room = text.closest("div").getBoundingClientRect();
    const others = [...text.parentNode.querySelectorAll("text")].filter(other => other != text);
    const inner = box => [box.left, box.right, box.top + 2, box.bottom - 2];
    const meets = ([a, b, c, d], [e, f, g, h]) => a < f && e < b && c < h && g < d;
    return box.width && (
        box.left < room.left - 1 || box.right > room.right + 1
        || others.some(other => meets(inner(box), inner(other.getBoundingClientRect())))
    );
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no chromium on PATH")
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=FLAGS)
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, result, folder):
    """Open a result's report, and require that nothing complains and nothing else is fetched.

    The page's own policy against scripts is switched off, so that it can hide no fault.
    """
    result.save(folder)
    address, events = (folder / "report.html").as_uri(), []
    context = browser.new_context(offline=True, bypass_csp=True)
    page = context.new_page()
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: events.append(what.message))
    page.on("request", lambda request: events.append(request.url))
    page.goto(address)
    yield page
    context.close()
    assert events == [address]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    model = BASE.replace("T1", TANK).replace("P1", PUMP).replace("J2", JUNCTION)
    result = validated(
        tmp_path_factory.mktemp("hostile"),
        model.replace("One pump, one tank", f"{TITLE}\x1b"),
        "[pressure]\nmin = 90\n[pumps]\nmax_power = 1\n",
        name=FILE,
        levels={TANK: 2.0},
        draws=2,
        pump_failures=True,
    )
    prediction = Prediction(1.0, (0, 3600), {TANK: (2.0, 2.5)})
    outcome = replace(result.outcome, prediction=prediction, statement=SolverReport(model=TITLE))
    return hydro_opt.Result(outcome)


def texts(page, selector):
    return " ".join(page.locator(selector).all_text_contents())


def assert_only_our_markup(page):
    elements = page.evaluate(
        "[...document.querySelectorAll('*')].map(e => [e.localName, ...e.getAttributeNames()])"
    )
    assert {tag for tag, *_ in elements} <= set(TAGS.split())
    assert not [name for _, *names in elements for name in names if name.startswith(("on", "src"))]


def test_hostile_ids_are_plain_text_in_every_place(browser, hostile, tmp_path):
    places = {
        FILE: ["h1", "#provenance td"],
        f"{TITLE}?": ["header p"],
        TITLE: ["#model p"],
        PUMP: ["#runs svg text", "#runs td", "#checks td", "#curves figcaption", "#stress td"],
        TANK: [
            *("#checks td", "#tanks figcaption", "#tanks td", "#map svg title"),
            *("#model figcaption", "#model td", "#replays li", "#situation td"),
        ],
        JUNCTION: [
            *("#checks td", "#obstacles li", "#obstacles pre", "#map svg text", "#map svg title"),
            *("#pressure td", "#stress td"),
        ],
    }
    with opened(browser, hostile, tmp_path) as page:
        assert_only_our_markup(page)
        assert page.title().startswith(FILE)
        assert page.locator("#tanks svg.panel").get_attribute("aria-label") == TANK
        for name, selectors in places.items():
            assert [each for each in selectors if name not in texts(page, each)] == []


def test_hostile_ids_are_plain_text_in_a_design(browser, hostile, tmp_path):
    design = Design(
        (Figure(PUMP, PUMP, PUMP),),
        listings={"pipes": Listing(TANK, (ListingColumn("id", TANK),), ((PUMP,),))},
        maps=(NetworkMap(TITLE, {JUNCTION: 1.0}, TANK, None, {PUMP: 2.0}, TANK, {PUMP: PUMP}),),
        charts=(Chart(TITLE, TANK, {PUMP: ((0, 3600), (1.0, 2.0))}),),
    )
    result = hydro_opt.Result(replace(hostile.outcome, command="place-valves", design=design))
    with opened(browser, result, tmp_path) as page:
        assert_only_our_markup(page)
        for selector in (".tile", "#network svg text", "#network svg title", "#chart-1 .legend"):
            assert PUMP in texts(page, selector)
        assert TANK in texts(page, "#chart-1 svg text")


def test_nothing_is_clipped_on_a_phone_or_paper_and_paper_hides_nothing(browser, demo, tmp_path):
    warnings = tuple(f"Warning number {number}." for number in range(15))
    result = hydro_opt.Result(replace(demo.outcome, warnings=warnings))
    with opened(browser, result, tmp_path) as page:
        last = page.get_by_text(warnings[-1])
        assert not last.is_visible()
        page.get_by_text("5 more").click()
        assert last.is_visible()
        page.get_by_text("5 more").click()
        for media, width in (("screen", 1200), ("screen", 700), ("screen", 360), ("print", 688)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(UNREADABLE) == []
        assert last.is_visible()
