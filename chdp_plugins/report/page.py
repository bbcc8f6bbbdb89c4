"""The sections and figures that a report is made of, and writing them as one HTML page."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.resources import files
from os import PathLike
from typing import Any

import attrs
import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from chdp_core import ChdpError, warn
from chdp_core.files import replacing
from chdp_plugins.report.forked import Work, spare_cores
from chdp_plugins.report.style import cluster_colour


@attrs.frozen
class Plot:
    """A figure that is drawn only when the report is written.

    Attributes:
        caption: plain text that says how to read it.
        draw: fills the empty figure that it is given, and may resize it.
        height: in inches. The figure is 9 inches wide.
    """

    caption: str
    draw: Callable[[Figure], Any]
    height: float = 3.6


@attrs.frozen(eq=False)
class Section:
    """A part of a report: its text, then its figures, then its tables.

    Attributes:
        text: plain text, in which an empty line starts a paragraph.
        tables: by caption. The index is not shown, nor more than 60 rows and 16 columns. Whole
            numbers in a column called "cluster" get that cluster's colour.
        warnings: plain text, set apart in a box above the rest.
        place: a fit's report is sorted by it. The results are at −1, and the checks at 1.
    """

    title: str
    text: str = ""
    figures: Sequence[Plot] = ()
    tables: Mapping[str, pd.DataFrame] = attrs.field(factory=dict)
    warnings: Sequence[str] = ()
    place: float = attrs.field(default=0, kw_only=True)


_WIDTH, _DPI = 9.0, 130
_MOST_ROWS, _MOST_COLUMNS = 60, 16
# Above this many points (or as many bytes of outlines), a figure's marks are stored as pixels.
_MOST_VECTORS = 800
# Text that lines up on the right, as numbers do.
_FIGURE = re.compile(r"|always|(under |over |-)?[\d.]+%?")
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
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


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@_styled()
def _drawn(plot: Plot) -> Figure:
    figure = Figure(figsize=(_WIDTH, plot.height), layout="constrained")
    plot.draw(figure)
    marks = [each for ax in figure.axes for each in ax.collections]
    if sum(map(_vectors, marks)) > _MOST_VECTORS:
        for each in marks:
            each.set_rasterized(True)
    return figure


@_styled()
def _svg(figure: Figure) -> bytes:
    """This is most of a figure's cost, and needs only matplotlib, so another core can do it."""
    if layout := figure.get_layout_engine():  # Left on, it makes saving draw everything twice.
        layout.execute(figure)
        figure.set_layout_engine(None)
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=_DPI, metadata={"Date": None, "Creator": None})
    return file.getvalue()


def _vectors(collection: Collection) -> int:
    marks = np.size(collection.get_offsets()) // 2
    return marks + sum(np.size(path.vertices) // 12 for path in collection.get_paths())


def _figure(plot: Plot, title: str, start: Callable[[Work], Work]) -> Callable[[], dict[str, str]]:
    """Begins the figure, and returns a function that gives its entry in the page."""

    def failed(error: Exception) -> dict[str, str]:
        return {"failure": failure(f"a figure of {title!r}", error)}

    def finished() -> dict[str, str]:
        try:
            return {"svg": base64.b64encode(svg()).decode(), "caption": plot.caption}
        except Exception as error:
            return failed(error)

    try:
        svg = start(partial(_svg, _drawn(plot)))
    except Exception as error:
        return partial(failed, error)
    return finished


def _as_texts(column: pd.Series) -> list[str]:
    """Fractions get as many decimals as show a typical one, and their range, to three digits."""
    present = column.notna().to_numpy()
    form = "{:,}" if column.dtype.kind in "iu" else "{}"
    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        scale = min(np.median(sizes), np.ptp(sizes) or np.inf) if len(sizes) else 1.0
        decimals = max(0, 2 - int(np.floor(np.log10(scale))))
        form = f"{{:,.{decimals}f}}" if decimals <= 4 and scale < 1e12 else "{:.4g}"
    elif column.dtype.kind == "b":
        column = column.map({True: "yes", False: "no"})
    return [form.format(value) if has else "" for value, has in zip(column, present, strict=True)]


def _column(name: Any, column: pd.Series) -> dict[str, Any]:
    texts = _as_texts(column)
    colours = []
    if name in ("cluster", "metacluster") and column.dtype.kind in "iu":
        colours = [cluster_colour(k) if k > 0 else None for k in column.fillna(0)]
    numeric = column.dtype.kind in "iuf" or all(_FIGURE.fullmatch(text) for text in texts)
    return {"name": name, "texts": texts, "colours": colours, "numeric": numeric and any(texts)}


def _table(caption: str, frame: pd.DataFrame) -> dict[str, Any]:
    shown = frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    cut = [
        f"the first {part} of {whole:,} {name}"
        for part, whole, name in zip(shown.shape, frame.shape, ("rows", "columns"), strict=True)
        if part < whole
    ]
    return {
        "caption": caption + (f" Only {' and '.join(cut)} are shown." if cut else ""),
        "columns": [_column(name, column) for name, column in shown.items()],
        "length": len(shown),
    }


def _section(section: Section, start: Callable[[Work], Work]) -> dict[str, Any]:
    title = str(getattr(section, "title", "Untitled"))
    try:
        return {
            "title": title,
            "warnings": list(section.warnings),
            "paragraphs": [each for each in section.text.split("\n\n") if each.strip()],
            "tables": [_table(caption, frame) for caption, frame in section.tables.items()],
            "figures": [_figure(plot, title, start) for plot in section.figures],
        }
    except Exception as error:
        return {"title": title, "warnings": [failure(f"the section {title!r}", error)]}


def write_page(path: str | PathLike[str], title: str, sections: Iterable[Section]) -> None:
    """Write sections as a page. A figure that fails is replaced by the reason, with a warning.

    Args:
        path: the file.
        title: the page's heading.
        sections: in their order.
    """
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with spare_cores() as start:
        parts = [_section(each, start) for each in sections]
        for part in parts:
            part["figures"] = [finished() for finished in part.get("figures", ())]
    page = template.render(title=title, sections=parts)
    with replacing(path) as file:
        file.write(page)
