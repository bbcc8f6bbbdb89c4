"""Recipes, tables and count matrices, turned into ``Data`` and a ``Model``."""

from chdp_core.inputs.columns.table import Table
from chdp_core.inputs.job import Job, prepare
from chdp_core.inputs.limits import Footprint
from chdp_core.inputs.new_rows import read_rows
from chdp_core.inputs.recipe.schema import Recipe
from chdp_core.inputs.recipe.spec import (
    Spec,
    override,
    parse_setting,
    read_spec,
    spec_from_arguments,
)
from chdp_core.inputs.sources import read_table

__all__ = [
    "Footprint",
    "Job",
    "Recipe",
    "Spec",
    "Table",
    "override",
    "parse_setting",
    "prepare",
    "read_rows",
    "read_spec",
    "read_table",
    "spec_from_arguments",
]
