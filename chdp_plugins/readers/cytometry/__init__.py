"""Flow and mass cytometry files (FCS), through FlowIO."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, hookimpl, warn
from chdp_plugins.readers.requests import Reader, Request
from chdp_plugins.readers.tables.formats import needs, unpacked
from chdp_plugins.readers.tables.sheets import NOTES, Sheet

_SPILLOVER = ("spillover", "spill")
# What the instrument notes of each event, and no antibody measures.
_NO_MARKER = re.compile(
    r"(?i)(time|[fs]sc?|(event|cell)[ _]?length|center|offset|width|residual)(?![a-z])"
)


@contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="flowio")  # The size is checked instead.
            yield
    except (ChdpError, MemoryError):
        raise
    except Exception as error:
        raise ChdpError(
            f"{name} starts as an FCS file, but is cut short or damaged ({error!r}). Copy or "
            "export it again."
        ) from None


def _data_set(request: Request, path: Path, *, events: bool) -> tuple[Any, int, int]:
    """FlowIO's object for the one that ``data.sheet`` numbers; that number; and their count."""
    flowio = needs("flowio", request.name, "chdp-framework[cytometry]")
    lenient = {"ignore_offset_error": True}
    sets = flowio.read_multiple_data_sets(str(path), only_text=True, **lenient)
    if (choice := str(request.options.sheet or 1)) not in map(str, range(1, len(sets) + 1)):
        raise ChdpError(f"{request.name} has {len(sets)} data set(s), but data.sheet is {choice}.")
    number = int(choice)
    offset = sum(int(each.text["nextdata"]) for each in sets[: number - 1])
    chosen = flowio.FlowData(str(path), only_text=not events, nextdata_offset=offset, **lenient)
    return chosen, number, len(sets)


def _compensate(flow: Any, events: Array, name: str) -> int:
    """Unmix the channels in place by the file's own matrix. Returns how many that concerns."""
    stated = next((flow.text[key] for key in _SPILLOVER if flow.text.get(key, "").strip()), "0")
    try:
        count, *cells = (cell.strip() for cell in stated.split(","))
        size = int(count)
        matrix = np.array(cells[size:], float).reshape(size, size)
        if np.allclose(matrix, np.eye(size)):
            return 0
        names = [each.strip() for each in flow.pnn_labels]
        places = [
            names.index(c) if c in names else range(len(names))[int(c) - 1] for c in cells[:size]
        ]
        events[:, places] = events[:, places] @ np.linalg.inv(matrix)
    except (ValueError, IndexError) as error:
        raise ChdpError(
            f"The spillover matrix of {name} cannot be applied ({error}). To read the values as "
            "they are, set data.compensate=false."
        ) from None
    return size


def _read(request: Request) -> tuple[Sheet, None]:
    name, options = request.name, request.options
    with unpacked(request.source) as path, _refusing(name):
        flow, number, count = _data_set(request, path, events=True)
        if not re.fullmatch(r"[\d.eE+-]*", flow.text.get("timestep", "").strip()):
            del flow.text["timestep"]  # The time then stays in ticks.
        events = flow.as_array()
        if len(events) < flow.event_count:
            raise ValueError(f"it has {len(events):,} of its {flow.event_count:,} events")
        events = events[: flow.event_count] if request.rows is None else events[request.rows]
    facts = [f"FCS {flow.version}, data set {number} of {count}"]
    if count > 1 and options.sheet is None:
        warn(
            f"Only the first of the {count} data sets in {name} is read. Set data.sheet to choose."
        )
    if options.compensate is not False and (size := _compensate(flow, events, name)):
        facts.append(f"{size} channels are compensated by its own matrix (data.compensate)")
    channels, markers = (
        [each.strip() for each in own] for own in (flow.pnn_labels, flow.pns_labels)
    )
    frame = pd.DataFrame(events, columns=channels)
    pairs = list(zip(channels, markers, strict=True))
    frame.attrs[NOTES] = {"facts": facts, "aliases": {key: [own] for key, own in pairs if own}}
    if not options.response:
        stained = [pair for pair in pairs if not any(map(_NO_MARKER.match, pair))]
        named = [own if markers.count(own) == 1 else key for key, own in stained if own]
        request.spread = tuple(named or [key for key, _ in stained])
    return Sheet.from_frame(frame, name, options), None


def _shape(request: Request) -> tuple[int, int]:
    with unpacked(request.source) as path, _refusing(request.name):
        flow = _data_set(request, path, events=False)[0]
    return flow.event_count, flow.channel_count


@hookimpl
def chdp_readers() -> dict[str, Reader]:
    return {"fcs": Reader(lambda request: request.format == "fcs", _read, _shape)}
