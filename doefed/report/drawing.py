"""Plotly traces and layouts as plain dictionaries, which cost nothing to import or validate."""

import base64
import html
from collections.abc import Iterable
from typing import Any

import numpy as np

from doefed.arrays import Array
from doefed.report.parts import Json

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
INK, GREY = "#1F2933", "#7B8794"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY)
KIND_COLOURS = {"doe": BLUE, "non_doe": ORANGE, "passive": GREEN}
KIND_SYMBOLS = {"doe": "circle", "non_doe": "square", "passive": "diamond"}


def literal(text: str) -> str:
    """Users' text for Plotly, which would otherwise read tags in it."""
    return html.escape(text, quote=False)


def numbers(values: Any, decimals: int = 6) -> list[Any]:
    """Nested lists, with None for what is missing."""
    rounded = np.round(np.asarray(values, float), decimals) + 0.0
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def packed(values: Array, dtype: str) -> str:
    return base64.b64encode(np.rint(values).astype(dtype).tobytes()).decode()


def tint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def axis(title: str, **more: Any) -> Json:
    powers = "power" if more.get("type") == "log" else "none"
    style = {"gridcolor": "#E9ECEF", "linecolor": GREY, "showline": True, "zeroline": False, "automargin": True}
    return style | {"title": {"text": title, "standoff": 8}, "exponentformat": powers, "ticks": "outside"} | more


def names_axis(**more: Any) -> Json:
    """For bars that lie on their side, the first on top."""
    return axis("", type="category", autorange="reversed", showgrid=False, dtick=1) | more


def layout(x: Json, y: Json, shapes: Iterable[Json] = (), **more: Any) -> Json:
    legend = {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"}
    font = {"family": "Helvetica, Arial, sans-serif", "size": 12, "color": INK}
    frame = {"height": 320, "margin": {"l": 56, "r": 16, "t": 30, "b": 44}, "font": font, "legend": legend}
    return frame | {"xaxis": x, "yaxis": y, "shapes": list(shapes), "hoverlabel": {"namelength": -1}} | more


def limit(value: float, label: str, upper: bool = True) -> Json:
    """A dashed line across a chart, labelled on its outer side."""
    text = {"text": label, "textposition": "end", "yanchor": "bottom" if upper else "top"}
    place = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value}
    return place | {"line": {"color": INK, "width": 1, "dash": "dash"}, "label": text | {"font": {"size": 11}}}


def roomy(*values: Any) -> list[float]:
    """An axis range that holds all the values, and the labels of limits among them."""
    every = np.concatenate([np.ravel(each) for each in values])
    low, high = float(np.fmin.reduce(every)), float(np.fmax.reduce(every))
    room = 0.09 * (high - low or 1)
    return [low - room, high + room]


def bars(name: str, labels: Iterable[str], values: Any, colour: str) -> Json:
    place = {"type": "bar", "orientation": "h", "y": [literal(label) for label in labels], "x": numbers(values)}
    return place | {"name": name, "marker": {"color": colour}}


def points(name: str, x: Any, y: Any, labels: Iterable[str], **marker: Any) -> Json:
    place = {"mode": "markers", "x": numbers(x, 2), "y": numbers(y, 4), "text": [literal(label) for label in labels]}
    return place | {"name": name, "marker": {"size": 8, "opacity": 0.8} | marker}
