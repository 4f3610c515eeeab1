"""The errors of bad input and of a failed solve, and the hint that goes with a misspelt name."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A formulation, run or option that cannot be used. The message names the place, the cause and the way out."""


class SolveError(RuntimeError):
    """The equations have no solution that could be found. Estimators catch it and mark their result."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or lists them all where none is near."""
    names = list(valid)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from: {', '.join(names[:40])}." if names else "None is defined."
