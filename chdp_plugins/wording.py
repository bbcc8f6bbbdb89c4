"""Numbers and lists, in words."""

from collections.abc import Sequence


def listed(names: Sequence[str], most: int = 4, word: str = "and") -> str:
    """ "a, b and c", or "a, b and 7 more"."""
    names = (
        list(names)
        if len(names) <= most
        else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    )
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"
