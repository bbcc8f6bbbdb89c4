"""Recipes that release 1.0 saved, brought up to date so that they mean what they meant."""

from typing import Any

from chdp_core.registry import BUILT_IN

# Release 1.0 refused a second plugin of one name, so in its runs these names mean the built-ins.
NAMES_OF_1_0 = {
    "kernel": ("categorical", "gaussian", "periodic"),
    "likelihood": ("baynorm", "gaussian", "negative_binomial", "regression", "var"),
    "weights": ("chdp", "ddp", "hdp"),
}


def migrated(spec: dict[str, Any]) -> dict[str, Any]:
    """A saved recipe. Only those of release 1.0 have no ``[providers]``."""
    if "providers" in spec:
        return spec
    providers = {kind: dict.fromkeys(names, BUILT_IN) for kind, names in NAMES_OF_1_0.items()}
    sampler = {"loss": "vi", "summaries": "refit", **spec.get("sampler", {})}
    return {**spec, "providers": providers, "sampler": sampler}
