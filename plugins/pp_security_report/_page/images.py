"""Charts as images inside the page. As an `<img>`, an SVG can run no script and fetch nothing."""

from __future__ import annotations

import base64
import io
import warnings
from typing import Any

from pp_security_report._names import printable
from pp_security_report._section import Chart

_INCHES, _DPI, _MOST_SVG_BYTES = (7.2, 4.0), 170, 200_000
_SETTINGS: Any = {
    # A name with two dollar signs is no formula.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    # The browser sets the text, so it shows scripts that matplotlib's font lacks.
    "svg.fonttype": "none",
    "svg.hashsalt": "pp_security",
    "font.size": 10,
    "axes.edgecolor": "#8b95a3",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), "#2b3441"),
}


def image(chart: Chart) -> dict[str, str]:
    """The `caption`, and either the `source` as a data URL or the `problem` that kept it from being drawn."""
    caption = printable(chart.caption, 200)
    try:
        kind, content = _draw(chart)
    except Exception as error:
        return {
            "caption": caption,
            "source": "",
            "problem": printable(f"{type(error).__name__}: {error}", 300),
        }
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return {"caption": caption, "source": source, "problem": ""}


def _draw(chart: Chart) -> tuple[str, bytes]:
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, content = Figure(figsize=_INCHES, layout="constrained"), io.BytesIO()
        chart.draw(figure.add_subplot())
        # An SVG takes over 100 bytes for each marker or segment of a collection.
        drawn: list[Any] = [collection for ax in figure.axes for collection in ax.collections]
        marks = sum(max(len(one.get_offsets()), len(one.get_paths())) for one in drawn)
        if 100 * marks < _MOST_SVG_BYTES:
            blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(content, format="svg", dpi=_DPI, metadata=blank)
            if content.tell() <= _MOST_SVG_BYTES:
                return "svg+xml", content.getvalue()
        figure.savefig(content := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
        return "png", content.getvalue()
