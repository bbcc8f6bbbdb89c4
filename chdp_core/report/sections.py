"""What a report is made of."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
from matplotlib.figure import Figure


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
    """

    title: str
    text: str = ""
    figures: Sequence[Plot] = ()
    tables: Mapping[str, pd.DataFrame] = attrs.field(factory=dict)
    warnings: Sequence[str] = ()
