"""report.html."""

from collections.abc import Iterator
from os import PathLike

from chdp_core.posterior import Fit
from chdp_core.registry import installed
from chdp_core.report.page import failure, write_page
from chdp_core.report.sections import Section


def _plugin_sections(fit: Fit) -> Iterator[Section]:
    for hook in installed()._manager.hook.chdp_report_sections.get_hookimpls():
        try:
            yield from hook.function(fit) or ()
        except Exception as error:
            yield Section("A plugin failed", failure(f"a section from {hook.plugin_name}", error))


def write_report(fit: Fit, path: str | PathLike[str]) -> None:
    """Write the report on a summarised fit, as one HTML file that opens offline."""
    write_page(path, "chdp report", [Section("What was found", repr(fit)), *_plugin_sections(fit)])
