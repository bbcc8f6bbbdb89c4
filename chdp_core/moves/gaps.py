"""Missing cells, drawn for the length of one step."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from numpy.random import Generator

from chdp_core.state import State
from chdp_core.traits import Imputes

Move = TypeVar("Move", bound=Callable[..., Any])


def on_complete_rows(move: Move) -> Move:
    """Let ``move(rng, state, ...)`` see no missing cell, if the likelihood can ``impute`` them.

    The cells are drawn from their conditional and forgotten afterwards. So a move that is valid
    for complete rows stays valid. Its step must read z and all of the likelihood's variables.
    """

    @wraps(move)
    def wrapped(rng: Generator, state: State, *arguments: Any) -> Any:
        part, data = state.model.likelihood, state.data
        plugin = part.traits.get(Imputes)
        if plugin is None or not data.has_gaps:
            return move(rng, state, *arguments)
        state.replace_responses(plugin.impute(rng, data, state["z"], state.params(part)))
        try:
            return move(rng, state, *arguments)
        finally:
            state.replace_responses(data.y)
            state.data = data  # With what it has cached.

    return cast(Move, wrapped)
