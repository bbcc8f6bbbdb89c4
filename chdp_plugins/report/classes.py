"""The classes of the groups, in the report."""

import numpy as np
from matplotlib.figure import Figure

from chdp_core import Fit, hookimpl
from chdp_plugins.report.page import Plot, Section
from chdp_plugins.report.style import name_ticks, plain

_MOST_NAMED = 40
# Chains that differ by more than this on whether two groups share a class have not met.
_DISAGREEMENT = 0.5


@hookimpl
def chdp_report_sections(fit: Fit) -> list[Section] | None:
    if (classes := fit.analysis("classes")) is None:
        return None
    table = classes.table.sort_values("class", kind="stable")

    def draw(figure: Figure) -> None:
        ax, together = figure.subplots(), classes.together[np.ix_(table.index, table.index)]
        figure.colorbar(ax.imshow(together, cmap="Blues", vmin=0, vmax=1), label="probability")
        if len(table) <= _MOST_NAMED:
            name_ticks(ax, table["group"])
            ax.set_yticks(range(len(table)), [plain(name, 18) for name in table["group"]])

    count = table["class"].max()
    text = (
        f"The {len(table):,} groups fall into {count} {'class' if count == 1 else 'classes'}. "
        "Those of one class share their weights. group_classes.csv has the table."
    )
    doubt = "The chains disagree on which groups share a class, so do not rely on these classes."
    return [
        Section(
            "Classes of groups",
            text,
            [Plot("The probability that two groups are of one class.", draw, 4.5)],
            {"Agreement is how likely the group is placed rightly, against each other one.": table},
            [doubt] if classes.disagreement > _DISAGREEMENT else [],
        )
    ]
