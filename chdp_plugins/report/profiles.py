"""The report's section on what each kind of row is like."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from chdp_core import Fit, Level
from chdp_plugins.report import style
from chdp_plugins.report.page import Plot, Section

_MOST_RESPONSES, _MOST_KINDS = 30, 40
# The colours end at this many deviations.
_LIMIT = 3.0


def _plot_heat_map(fit: Fit, level: Level, columns: np.ndarray, ax: Axes) -> None:
    difference = fit.analysis("profiles").at(level).difference[:_MOST_KINDS, columns]
    image = ax.imshow(difference, cmap="RdBu_r", vmin=-_LIMIT, vmax=_LIMIT, aspect="auto")
    style.name_ticks(ax, [fit.data.responses[column] for column in columns])
    ax.set_yticks(range(len(difference)), _names(fit, level)[:_MOST_KINDS])
    ax.set(ylabel=level)
    ax.tick_params(length=0)
    ax.figure.colorbar(image, ax=ax, label="difference", extend="both", aspect=12)


def _names(fit: Fit, level: Level) -> list[str]:
    numbers = style.cluster_numbers(fit, level=level)
    labels = fit.analysis("labels") if level == "metacluster" else None
    if labels is None:
        return list(map(str, numbers))
    return [style.plain(f"{k} {labels[k - 1] or '(new)'}", 24) for k in numbers]


def _telling(difference: np.ndarray) -> np.ndarray:
    """The responses to show, in their own order. The kinds take turns to choose their best."""
    ranked = np.argsort(-np.nan_to_num(np.abs(difference)), axis=1)
    return np.sort(pd.unique(ranked.T.ravel())[:_MOST_RESPONSES])


def profile_section(fit: Fit, level: Level) -> Section | None:
    """None if there is only one kind. Counts have their markers instead."""
    profiles = fit.analysis("profiles")
    if fit.model.likelihood.traits.family == "counts" or not (lines := profiles.lines(level)):
        return None
    row, response = style.nouns(fit)
    columns = _telling(profiles.at(level).difference)
    caption = (
        f"How far each {level}'s mean lies above (red) or below (blue) that of the other {row}s, "
        "in standard deviations."
    )
    if len(columns) < len(fit.data.responses):
        caption += f" Only the {len(columns)} most telling {response}s are shown."
    height = 1.6 + 0.25 * min(len(lines), _MOST_KINDS)
    plot = Plot(
        caption, lambda figure: _plot_heat_map(fit, level, columns, figure.subplots()), height
    )
    table = pd.DataFrame({level: range(1, len(lines) + 1), "what sets it apart": lines})
    about = f"The {response}s that differ most, by their means here and among the other {row}s."
    if level == "metacluster":
        about += " profiles.csv has them all."
    return Section(f"What each {level} is like", figures=[plot], tables={about: table})
