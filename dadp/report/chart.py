"""Charts for the report, laid out in percentages.

Only the lines and areas are SVG. The labels are ordinary text, so they keep their size on a phone,
which a plotting library's fixed picture would not, and the page needs no script.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from dadp.report.axes import Axis, decades, linear

COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
"""Okabe and Ito's palette for colour-blind readers. Dashes tell the lines apart too."""
DASHES = "none", "7 3", "2 3", "9 3 2 3", "4 4", "12 3", "1 4"
GREY = "#b4b9bf"
MOST_POINTS = 500
MOST_BARS = 200

Chart = dict[str, Any] | None
Points = Sequence[tuple[float, float | None]]
Look = tuple[str, str]
"""A colour and a pattern of dashes."""
LIMIT: Look = "#c2185b", "6 4"
MODEL: Look = "#1c2229", "2 2"


class Series(NamedTuple):
    """A series is one labelled line of a chart."""

    label: str
    points: Points
    """A None breaks the line."""
    style: int | Look | None = 0
    """A place in the palette, or None for a grey line in the background."""
    dots: bool = True
    joined: bool = True
    """Otherwise it is only its dots."""


class Band(NamedTuple):
    """A band is the area between a low and a high value at each x."""

    label: str
    points: Sequence[tuple[float, float, float]]


class Layer(NamedTuple):
    """A layer is stacked on the earlier ones: upwards where above 0, and downwards where below."""

    label: str
    points: Sequence[tuple[float, float]]
    """All layers have the same x, which are 1 apart."""
    colour: str


class Shade(NamedTuple):
    """A shade marks stretches of x, behind the lines."""

    label: str
    spans: Sequence[tuple[float, float]]


class Stretch(NamedTuple):
    """A stretch is a part of the strip below a chart.

    Its pattern says how firm the figures above it are.
    """

    label: str
    kind: str
    """A class of the page's style."""
    start: float
    end: float


def _thinned(points: Points) -> Points:
    """Of each run of points keep the lowest and the highest, so that no peak is lost."""
    size = math.ceil(2 * len(points) / MOST_POINTS)
    if len(points) <= MOST_POINTS:
        return list(points)
    kept: list[tuple[float, float | None]] = []
    for start in range(0, len(points), size):
        run = [(y, x) for x, y in points[start : start + size] if y is not None]
        kept += (
            sorted((x, y) for y, x in {min(run), max(run)}) if run else [(points[start][0], None)]
        )
    return kept


def _stacked(layers: Sequence[Layer]) -> Iterator[tuple[Layer, list[tuple[float, float]]]]:
    """Yield each layer's outline. Too many bars are merged into means, which keeps the area."""
    count = len(layers[0].points) if layers else 0
    size = math.ceil(count / MOST_BARS) or 1
    starts = range(0, count, size)
    heights = {sign: [0.0] * len(starts) for sign in (1, -1)}
    for layer in layers:
        runs = [layer.points[start : start + size] for start in starts]
        edges = [(run[0][0] - 0.5, run[-1][0] + 0.5) for run in runs]
        for sign, below in heights.items():
            own = [sign * fmean(max(sign * y, 0.0) for _, y in run) for run in runs]
            if any(own):
                heights[sign] = above = [a + b for a, b in zip(below, own, strict=True)]
                lower, upper = (
                    [(x, y) for both, y in zip(edges, ys, strict=True) for x in both]
                    for ys in (below, above)
                )
                yield layer, upper + lower[::-1]


def _line(series: Series, at: Callable[[float, float], str], thin: bool) -> dict[str, Any]:
    path, marks, pen = [], [], "M"
    points = _thinned(series.points) if thin and series.joined else series.points
    for k, (x, y) in enumerate(points):
        if y is not None:
            path.append(pen + at(x, y))
            lone = pen == "M" and all(later is None for _, later in points[k + 1 : k + 2])
            if lone or (series.dots and len(points) <= 30):
                marks.append(f"M{at(x, y)}h0")
        pen = "M" if y is None or not series.joined else "L"
    if not series.joined:
        path, marks = [], [f"{point}h0" for point in path]
    style = (GREY, "none") if series.style is None else series.style
    colour, dash = (COLOURS[style], DASHES[style]) if isinstance(style, int) else style
    drawn = {
        "path": "".join(path),
        "dots": "".join(marks),
        "thin": series.style in (None, LIMIT, MODEL),
    }
    return {"label": series.label, "colour": colour, "dash": dash} | drawn


def _logarithmic(series: Series) -> Series:
    points = [(x, None if y is None else math.log10(max(y, 1e-15))) for x, y in series.points]
    return series._replace(points=points)


def _x_axis(
    known: Points, series: Sequence[Series], stretches: Sequence[Stretch], whole: bool
) -> Axis:
    xs = [x for x, _ in known]
    xs += [x for each in series for x, _ in each.points]  # a gap at either end must show too
    xs += [x for each in stretches for x in (each.start, each.end)]
    return linear(xs, whole)


def _y_axis(ys: list[float], has_band: bool, from_zero: bool, log: bool, tight: bool) -> Axis:
    if has_band:
        ys = [*ys, min(ys) - 0.5, max(ys) + 0.5]
    if from_zero and not any(ys):
        ys = [*ys, 1.0]
    if log:
        return decades(ys)
    return linear([*ys, 0.0] if from_zero else ys, False, tight)


def _axes(along: Axis, up: Axis, log: bool) -> dict[str, Any]:
    """Return the ticks, the margin that their labels need, and the height of the zero line."""
    return {
        "x_ticks": [(along.place(value), text) for value, text in along.ticks],
        "y_ticks": [(up.place(value), text) for value, text in up.ticks],
        "margin": max(2.4, 0.8 + 0.5 * max(len(text) for _, text in up.ticks)),
        "zero": round(100 - up.place(0), 2) if up.low < 0 < up.high and not log else None,
    }


def _legend(lines: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return one line for each label, the grey ones last."""
    grey_last = sorted(lines, key=lambda line: line["colour"] == GREY)
    return list({line["label"]: line for line in grey_last if line["label"]}.values())


def _outline(band: Band) -> Points:
    lower = _thinned([(x, low) for x, low, _ in band.points])
    upper = _thinned([(x, high) for x, _, high in band.points])
    return [*lower, *upper[::-1]]


def _shading(shade: Shade | None, along: Axis) -> dict[str, str] | None:
    if shade is None or not shade.spans:
        return None
    spans = [(along.place(start), along.place(end)) for start, end in shade.spans]
    path = "".join(f"M{left} 0H{right}V100H{left}Z" for left, right in spans)
    return {"label": shade.label, "path": path}


def chart(
    title: str,
    x_label: str,
    y_label: str,
    series: list[Series],
    *,
    band: Band | None = None,
    layers: Sequence[Layer] = (),
    shade: Shade | None = None,
    across: Axis | None = None,
    from_zero: bool = False,
    log: bool = False,
    whole_x: bool = True,
    tight: bool = False,
    wide: bool = False,
    now: float | None = None,
    stretches: Sequence[Stretch] = (),
) -> Chart:
    """Return what the page's template needs to draw a chart, or None if there is nothing in it."""
    if log:
        series = [_logarithmic(each) for each in series]
    outlines = list(_stacked(layers))
    known = [(x, y) for each in series for x, y in each.points if y is not None]
    known += [point for _, outline in outlines for point in outline]
    if not known:
        return None
    if band:
        known += [(x, y) for x, low, high in band.points for y in (low, high)]
    along = across or _x_axis(known, series, stretches, whole_x)
    up = _y_axis([y for _, y in known], band is not None, from_zero, log, tight)

    def at(x: float, y: float) -> str:
        return f"{along.place(x):g} {100 - up.place(y):.4g}"

    def closed(points: Points) -> str:
        return "M" + "L".join(at(x, y or 0.0) for x, y in points) + "Z"

    behind_first = sorted(series, key=lambda each: each.style is not None)
    lines = [_line(each, at, whole_x) for each in behind_first]
    lines = [line for line in lines if line["path"] or line["dots"]]
    areas = [{"label": x.label, "colour": x.colour, "path": closed(own)} for x, own in outlines]
    return {
        "title": title,
        "wide": wide,
        "x_label": x_label,
        "y_label": y_label,
        **_axes(along, up, log),
        "now": along.place(now) if now is not None and along.low <= now <= along.high else None,
        "stretches": [
            each._replace(start=along.place(each.start), end=along.place(each.end))
            for each in stretches
        ],
        "patterns": {each.kind: each.label for each in stretches},
        "lines": lines,
        "legend": _legend(lines),
        "areas": areas,
        "swatches": {area["label"]: area["colour"] for area in areas},
        "band": {"label": band.label, "path": closed(_outline(band))} if band else None,
        "shade": _shading(shade, along),
    }
