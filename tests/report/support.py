from html.parser import HTMLParser
from pathlib import Path

import hydro_opt
from hydro_opt.report.page import render

CASES = Path(__file__).parents[1] / "data" / "inp_cases"
BASE = (CASES / "base.inp").read_text()
HOUR = 3600
SHORTER = "time,P1\n00:00,1\n07:00,0\n20:00,1\n22:00,0\n"
FREE = '[tanks]\nfinal = "free"\n'


class Page(HTMLParser):
    """A report's tags and attributes, its running `text`, and the words `plotted` in its SVG."""

    def __init__(self, outcome):
        super().__init__()
        self.tags, self.attributes, self.pieces, self.plotted = [], [], [], []
        self.feed(render(outcome))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.lasttag != "style":
            (self.plotted if self.lasttag == "text" else self.pieces).append(data.strip())


def validated(folder, model=BASE, study="", schedule=None, name="model.inp", **keywords):
    (folder / name).write_text(model, encoding="utf-8")
    (folder / "study.toml").write_text(study, encoding="utf-8")
    if schedule:
        (folder / "runs.csv").write_text(schedule, encoding="utf-8")
    runs = schedule and folder / "runs.csv"
    return hydro_opt.validate(folder / name, runs, study=folder / "study.toml", **keywords)


def marked(panel, label):
    """Return the points of a panel's one mark with this label."""
    (mark,) = (mark for mark in panel.marks if mark.label == label)
    return mark.points
