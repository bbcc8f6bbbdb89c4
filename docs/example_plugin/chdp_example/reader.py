"""A reader of JSON lines: one object a line, with a key for each column."""

import json

import pandas as pd

from chdp_core import hookimpl
from chdp_core.reading import Reader, Request, open_text


def accepts(request: Request) -> bool:
    return request.path is not None and ".jsonl" in request.path.suffixes


def read(request: Request) -> pd.DataFrame:
    with open_text(request.source, request.options.encoding) as file:
        return pd.DataFrame([json.loads(line) for line in file if line.strip()])


@hookimpl
def chdp_readers() -> dict[str, Reader]:
    return {"json_lines": Reader(accepts, read)}
