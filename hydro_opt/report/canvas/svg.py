"""Panels as markup for the page.

Places are shares of the panel and sizes are pixels, so a panel fits any screen or paper while its
text keeps its size. Points that look alike share one path.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from unicodedata import east_asian_width

import numpy as np
from markupsafe import Markup, escape

from hydro_opt.network.arrays import Floats
from hydro_opt.report.canvas.marks import Mark, Note, Panel, Style, pieces
from hydro_opt.report.wording import printable

# Places are rounded to this many steps across a panel, and as many down.
_GRID = 2000
# The columns that can be told apart across the whole page.
_COLUMNS = 1000
_LETTER, _LINE = 7.5, 20
_LEAST_LEFT, _LEAST_WIDTH = 44, 200


def panels_markup(panels: Sequence[Panel], columns: int) -> Markup:
    """Return panels side by side in so many columns, or with 1 under each other and aligned."""
    ticks = (tick.text for panel in panels for tick in panel.y.ticks)
    left = max(_LEAST_LEFT, round(10 + _LETTER * max(map(_letters, ticks), default=0)))
    figures = "".join(_figure(panel, left, _COLUMNS // columns) for panel in panels)
    return Markup(f'<div class="panels across-{columns}">{figures}</div>')


def legend_markup(entries: Mapping[str, Style]) -> Markup:
    """Return a sample of each style with its label."""
    spans = []
    for label, style in entries.items():
        width = 22 if style.shape in ("line", "area") else 14
        paths = {"line": "M0 7h22", "area": "M0 2h22v10H0z"}
        sample = (
            _ring(style, "7", "7", min(style.size, 11))
            if style.shape == "ring"
            else _paths(style, paths.get(style.shape, "M7 7l0.01 0"), size=_sample_size(style))
        )
        picture = f'<svg class="sample" width="{width}" height="14" aria-hidden="true">'
        spans.append(f"<span>{picture}{sample}</svg>{_safe(label)}</span>")
    return Markup(f'<p class="legend">{"".join(spans)}</p>' if spans else "")


def _sample_size(style: Style) -> float:
    return style.size if style.shape == "line" else 10


def _figure(panel: Panel, left: int, columns: int) -> str:
    caption = " ".join(
        f"<{tag}>{_safe(text)}</{tag}>"
        for tag, text in (("b", panel.title), ("em", panel.alarm), ("span", panel.subtitle))
        if text
    )
    if panel.height is None:
        shape = (panel.x.high - panel.x.low) / (panel.y.high - panel.y.low)
        frame, size = "", f"aspect-ratio:{shape:.3f};max-width:calc({shape:.3f} * var(--map))"
    else:
        top = _LINE + 2 if panel.y.label else 6
        right, bottom = 34 if panel.right else _LINE, _LINE + 16 * bool(panel.x.label)
        frame = f"padding:{top}px {right}px {bottom}px {left}px;min-width:{_LEAST_WIDTH}px"
        size = f"height:{panel.height}px"
    marks = "".join(_mark(mark, panel, columns) for mark in panel.marks)
    name = _safe(panel.title or panel.y.label or "Runs over time")
    return (
        f'<figure><figcaption>{caption}</figcaption><div class="scroll"><div style="{frame}">'
        f'<svg class="panel" style="{size}" role="img" aria-label="{name}">'
        f"{''.join(_axes(panel, left)) if panel.height else ''}"
        f'<svg viewBox="0 0 {_GRID} {_GRID}" preserveAspectRatio="none">{marks}</svg>'
        f"{''.join(_rings(panel))}{''.join(_note(note, panel) for note in panel.notes)}"
        "</svg></div></div></figure>"
    )


def _axes(panel: Panel, left: int) -> Iterator[str]:
    for tick in panel.x.ticks:
        x, _ = _place(panel, tick.value, 0)
        kind = "middle minor" if tick.minor else "middle"
        yield f'<line x1="{x}" x2="{x}" y2="100%"/>'
        yield _text(tick.text, kind, x, "100%", dy=15)
    for tick in panel.y.ticks:
        _, y = _place(panel, 0, tick.value)
        yield f'<line y1="{y}" y2="{y}" x2="100%"/>' if panel.y.grid else ""
        yield _text(tick.text, "end", "0", y, dx=-6, dy=4)
    yield '<line class="edge" y1="100%" y2="100%" x2="100%"/>'
    yield _text(panel.x.label, "middle", "50%", "100%", dy=31)
    yield _text(panel.y.label, "", "0", "0", dx=-left, dy=-10)
    if panel.right:
        yield _text(panel.right.label, "end second", "100%", "0", dx=34, dy=-10)
        for tick in panel.right.ticks:
            yield _text(tick.text, "second", "100%", _place(panel, 0, tick.value)[1], dx=6, dy=4)


def _mark(mark: Mark, panel: Panel, columns: int) -> str:
    shape, points = mark.style.shape, mark.points
    if shape == "ring":
        return ""
    shares = np.column_stack([panel.x.share(points[:, 0]), 1 - panel.y.share(points[:, 1])])
    points = np.round(_GRID * shares.clip(-10, 10))
    if shape in ("line", "area"):
        parts = [_outline(_thinned(piece, columns)) for piece in pieces(points)]
    else:
        finite = points[np.isfinite(points).all(axis=1)].astype(int).tolist()
        parts = [f"M{x} {y}h0.01" for x, y in finite]
    if mark.tips:
        tipped = zip(parts, mark.tips, strict=True)
        return "".join(
            f"<g><title>{_safe(tip)}</title>{_paths(mark.style, path)}</g>" for path, tip in tipped
        )
    return _paths(mark.style, "".join(dict.fromkeys(parts))) if parts else ""


def _thinned(points: Floats, columns: int) -> Floats:
    """Keep the first, lowest, highest and last point of each stretch within one column."""
    if len(points) <= columns // 4:
        return points
    column = points[:, 0] * columns // _GRID
    begins = np.diff(column, prepend=np.nan) != 0
    firsts = np.flatnonzero(begins)
    lasts = np.append(firsts[1:], len(points)) - 1
    order = np.lexsort((points[:, 1], begins.cumsum()))
    return points.take(np.unique([firsts, order[firsts], order[lasts], lasts]), axis=0)


def _outline(points: Floats) -> str:
    places = points.astype(int).tolist()
    moves = " ".join(f"{x - a} {y - b}" for (a, b), (x, y) in pairwise(places) if (a, b) != (x, y))
    return "M{} {}l{}".format(*places[0], moves or "0 0").replace(" -", "-")


def _paths(style: Style, path: str, size: float | None = None) -> str:
    size = size or style.size
    opacity = f' opacity="{style.opacity:g}"' if style.opacity < 1 else ""
    if style.shape == "area":
        return f'<path fill="{style.colour}"{opacity} d="{path}"/>'
    cap = "square" if style.shape in ("square", "box") else "butt" if style.dashes else "round"
    dashes = f' stroke-dasharray="{" ".join(map(str, style.dashes))}"' if style.dashes else ""
    layers = [(style.colour, size), *([("#fff", size - 3)] if style.shape == "box" else [])]
    return "".join(
        f'<path fill="none" stroke="{colour}" stroke-width="{width:.3g}" stroke-linecap="{cap}"'
        f'{dashes}{opacity} d="{path}"/>'
        for colour, width in layers
    )


def _rings(panel: Panel) -> Iterator[str]:
    for mark in panel.marks:
        for x, y in mark.points if mark.style.shape == "ring" else ():
            yield _ring(mark.style, *_place(panel, x, y), mark.style.size)


def _ring(style: Style, x: str, y: str, size: float) -> str:
    stroke = f'fill="none" stroke="{style.colour}" stroke-width="2"'
    return f'<circle cx="{x}" cy="{y}" r="{size / 2:g}" {stroke}/>'


def _note(note: Note, panel: Panel) -> str:
    x, y = _place(panel, note.x, note.y)
    if note.on_bar:
        return _text(note.text, "middle minor on-bar", x, y, dy=3)
    leftwards = panel.x.share(note.x) > 0.5
    kind, dx = ("note end", -13) if leftwards else ("note", 13)
    return _text(note.text, kind, x, y, dx=dx, dy=-6)


def _place(panel: Panel, x: float, y: float) -> tuple[str, str]:
    return f"{100 * panel.x.share(x):.2f}%", f"{100 - 100 * panel.y.share(y):.2f}%"


def _text(text: str, kind: str, x: str, y: str, dx: int = 0, dy: int = 0) -> str:
    place = f'x="{x}" y="{y}" dx="{dx}" dy="{dy}"'
    return f'<text class="{kind}" {place}>{_safe(text)}</text>' if text else ""


def _letters(text: str) -> int:
    return sum(2 if east_asian_width(letter) in "WF" else 1 for letter in text)


def _safe(text: str) -> str:
    return str(escape(printable(text)))
