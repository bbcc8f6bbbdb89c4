"""What the readers add to the rows that the core has assembled, fitted or new."""

import attrs

from chdp_core import ChdpError, Data
from chdp_core.recipe.schema import Recipe
from chdp_core.traits import Traits
from chdp_plugins.readers.series import with_series
from chdp_plugins.readers.sources import Opened
from chdp_plugins.transforms import transformed


def completed(data: Data, opened: Opened, recipe: Recipe) -> Data:
    """With the responses transformed, and the series told apart."""
    if recipe.data.transform and Traits.of(recipe.likelihood).takes_counts:
        raise ChdpError(
            f"The {recipe.likelihood.name} likelihood takes raw counts. Leave out --transform, or "
            "choose --likelihood gaussian."
        )
    return with_series(transformed(data, recipe.data.transform, opened.table.place), opened, recipe)


def knowing_the_scale(recipe: Recipe) -> Recipe:
    """A likelihood with keys in the responses' own units is told how those are transformed."""
    if tell := getattr(recipe.likelihood, "with_transform", None):
        return attrs.evolve(recipe, likelihood=tell(recipe.data.transform))
    return recipe


def with_batch_columns(data: Data, opened: Opened, batch: str | None) -> Data:
    """With each of several batch columns beside their combinations."""
    parts = opened.table.parts(batch) if batch else []
    columns = {name: opened.table.labels(name) for name in parts if name != batch}
    for name in (name for name in columns if data.columns.get(name, columns[name]).dtype != object):
        raise ChdpError(
            f"The column {name!r} is both a batch, which is a label, and a number in the model. "
            "Give it the categorical kernel, or copy the column under another name."
        )
    return attrs.evolve(data, columns=columns | dict(data.columns)) if columns else data
