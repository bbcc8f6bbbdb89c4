"""Sections as one HTML file that needs nothing else."""

import base64
import io
import warnings
from collections.abc import Iterable
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from chdp_core.errors import ChdpError, warn
from chdp_core.posterior.files import _replacing
from chdp_core.report.sections import Plot, Section

_WIDTH, _DPI = 9.0, 130
_MOST_ROWS, _MOST_COLUMNS = 60, 16
# Marks or vertices above which a collection is stored as pixels.
_MOST_VECTORS = 400
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "date.converter": "concise",
    # The browser sets the text, so names in any script show.
    "svg.fonttype": "none",
    "svg.hashsalt": "chdp",
}


def failure(what: str, error: Exception) -> str:
    """Warn that a part of the report is missing, and return the sentence to show in its place."""
    cause = str(error) if isinstance(error, ChdpError) else f"{type(error).__name__}: {error}"
    message = f"The report lacks {what}. {cause}"
    warn(message)
    return message


def _svg(plot: Plot) -> str:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(_WIDTH, plot.height), layout="constrained")
        plot.draw(figure)
        for each in (each for ax in figure.axes for each in ax.collections):
            if _vectors(each) > _MOST_VECTORS:
                each.set_rasterized(True)
        file = io.BytesIO()
        figure.savefig(file, format="svg", dpi=_DPI, metadata={"Date": None, "Creator": None})
    return base64.b64encode(file.getvalue()).decode()


def _vectors(collection: Collection) -> int:
    marks = np.size(collection.get_offsets()) // 2
    return marks + sum(np.size(path.vertices) // 8 for path in collection.get_paths())


def _figure(plot: Plot, title: str) -> dict[str, Any]:
    try:
        return {"svg": _svg(plot), "caption": plot.caption}
    except Exception as error:
        return {"failure": failure(f"a figure of {title!r}", error)}


def _cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"
    return str(value)


def _table(caption: str, frame: pd.DataFrame) -> dict[str, Any]:
    shown = frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    cut = [
        f"the first {part} of {whole:,} {name}"
        for part, whole, name in zip(shown.shape, frame.shape, ("rows", "columns"), strict=True)
        if part < whole
    ]
    return {
        "caption": caption + (f" Only {' and '.join(cut)} are shown." if cut else ""),
        "header": [str(name) for name in shown.columns],
        "numeric": [dtype.kind in "iuf" for dtype in shown.dtypes],
        "rows": [[_cell(value) for value in row] for row in shown.itertuples(index=False)],
    }


def _section(section: Section) -> dict[str, Any]:
    title = str(getattr(section, "title", "Untitled"))
    try:
        return {
            "title": title,
            "paragraphs": [each for each in section.text.split("\n\n") if each.strip()],
            "tables": [_table(caption, frame) for caption, frame in section.tables.items()],
            "figures": [_figure(plot, title) for plot in section.figures],
        }
    except Exception as error:
        return {"title": title, "failure": failure(f"the section {title!r}", error)}


def write_page(
    path: str | PathLike[str], title: str, sections: Iterable[Section], **front: Any
) -> None:
    """Write sections as a page. A figure that fails is replaced by the reason, with a warning.

    ``front`` holds the further values that the template takes.
    """
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(title=title, sections=[_section(each) for each in sections], **front)
    with _replacing(path) as file:
        file.write(page)
