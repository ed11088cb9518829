"""The point map as tables to type into RSCAD."""

from collections.abc import Sequence

from doefed.rtds.frames import WORD_BYTES
from doefed.rtds.points import Point, PointMap

SIGNAL_PREFIXES = {
    **{"load_p": "PL", "load_q": "QL", "pv_p": "PS", "pv_q": "QS", "net_p": "PN", "net_q": "QN"},
    **{"source": "VS", "voltage": "V", "head_p": "PH", "head_q": "QH", "spare": "X"},
}
POSITIVE_WHEN = {
    "load": ("consumed", "produced"),
    "pv": ("produced", "consumed"),
    "net": ("exported", "imported"),
    "head": ("exported", "imported"),
}


def rscad_tables(points: PointMap) -> str:
    """Both directions as aligned text, a row a point."""
    sections = (
        ("From the bridge to the case", points.to_rack),
        ("From the case to the bridge", points.from_rack),
    )
    return "\n".join(
        f"{title}: {len(listed)} points, {WORD_BYTES * len(listed)} bytes\n\n{_table(listed)}\n"
        for title, listed in sections
    )


def _table(points: Sequence[Point]) -> str:
    rows = [("Point", "Signal", "Type", "Unit", "Meaning")] + [
        (str(order), f"{SIGNAL_PREFIXES[p.quantity]}{order}", p.type.removesuffix("32"), _unit(p), _meaning(p))
        for order, p in enumerate(points)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _unit(point: Point) -> str:
    return point.unit if point.scale == 1 else f"{point.unit} x {point.scale:g}"


def _meaning(point: Point) -> str:
    subject, _, part = point.quantity.partition("_")
    if subject in POSITIVE_WHEN:
        what = " ".join(filter(None, (point.customer, subject.replace("pv", "PV"), part.upper())))
        return f"{what}, positive when {POSITIVE_WHEN[subject][point.sign < 0]}"
    plain = {"voltage": f"RMS voltage across {point.customer}, phase {point.phase}", "source": "source voltage"}
    return plain.get(subject, "not used") + (", negated" if point.sign < 0 else "")
