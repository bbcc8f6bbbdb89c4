"""The ranked markers, laid out as scanpy's ``rank_genes_groups`` leaves its own."""

from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Fit
from chdp_plugins.analyses.counts.marker_genes import LEVELS, ranked_markers

_DEFAULT_KEY, _METHOD = "rank_genes_groups", "chdp"


def add_markers(fit: Fit, adata: Any, key: str) -> None:
    """``uns[key_level_markers]``. The first serves as scanpy's default, unless it has its own."""
    found = []
    for level in LEVELS:
        table, place = ranked_markers(fit, level, top=None), f"{key}_{level}_markers"
        table = table[table["gene"].isin(adata.var_names)]
        for stale in (place, f"dendrogram_{key}_{level}"):
            adata.uns.pop(stale, None)
        if len(table):
            adata.uns[place] = _results(table, level, f"{key}_{level}")
            found.append(adata.uns[place])
    if adata.uns.get(_DEFAULT_KEY, {}).get("params", {}).get("method") == _METHOD:
        del adata.uns[_DEFAULT_KEY]
    if found:
        adata.uns.setdefault(_DEFAULT_KEY, dict(found[0]))


def _results(table: pd.DataFrame, level: str, column: str) -> dict[str, Any]:
    """In the places of p-values: the chance of no such change, and the FDR of a cut there."""
    table = table.assign(doubt=1 - table["probability"], log_2=table["log_fold_change"] / np.log(2))
    by_doubt = table.sort_values("doubt").groupby(level)["doubt"]
    table["fdr"] = by_doubt.cumsum() / (by_doubt.cumcount() + 1)
    table["fdr"] = table.groupby([level, "doubt"])["fdr"].transform("max")
    parts = {str(number): part for number, part in table.groupby(level)}

    def records(name: str, kind: type) -> np.recarray:
        arrays = [part[name].to_numpy(kind) for part in parts.values()]
        return np.rec.fromarrays(arrays, dtype=[(number, kind) for number in parts])

    def shares(name: str) -> pd.DataFrame:
        wide = table.pivot(index="gene", columns=level, values=name)
        genes = pd.Index(wide.index.to_numpy(object), dtype=object)
        return pd.DataFrame(wide.to_numpy(), genes, pd.Index(list(parts), dtype=object))

    return {
        "params": {
            "groupby": column,
            "reference": "rest",
            "method": _METHOD,
            "use_raw": False,
            "corr_method": "posterior",
        },
        "names": records("gene", object),
        "scores": records("score", np.float32),
        "logfoldchanges": records("log_2", np.float32),
        "pvals": records("doubt", float),
        "pvals_adj": records("fdr", float),
        "pts": shares("expressing"),
        "pts_rest": shares("expressing_elsewhere"),
    }
