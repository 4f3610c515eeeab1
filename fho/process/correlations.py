"""`[correlations]`, between the priors of two quantities."""

from collections.abc import Sequence

import numpy as np

from fho.errors import InputError, suggest
from fho.process.quantities import Quantity
from fho.process.tables import Tables

SINGULAR = 1e-12  # an eigenvalue that is round-off in a matrix with a unit diagonal


def pair_of(key: str) -> list[str]:
    return sorted(name.strip() for name in key.split(","))


def _quantities(tables: Tables) -> dict[str, Quantity]:
    return {**tables.species, **({"V": tables.reactor.volume} if tables.reactor.volume else {}), **tables.parameters}


def idle_correlations(tables: Tables) -> list[str]:
    """A warning for each known quantity in them. It is no error, as an overlay can fix one but remove no key."""
    named = {name for key in tables.correlations for name in pair_of(key)}
    return [
        f"correlations: {name} is known, so its correlations have no effect. Remove them, or give it a guess and an sd."
        for name, quantity in _quantities(tables).items()
        if name in named and not quantity.estimated
    ]


def correlated_pairs(tables: Tables) -> dict[tuple[str, str], float]:
    """A known quantity has no prior, so its pairs are left out."""
    quantities = _quantities(tables)
    pairs: dict[tuple[str, str], float] = {}
    for key, value in tables.correlations.items():
        place, names = f'correlations."{key}"', pair_of(key)
        if len(names) != 2 or names[0] == names[1]:
            raise InputError(f'{place}: name two different quantities, as in "q_max, Y" = -0.8.')
        for name in names:
            if name not in quantities:
                raise InputError(f'{place}: "{name}" is no species or parameter. {suggest(name, quantities)}')
            if quantities[name].estimated and not quantities[name].sd:
                raise InputError(f"{place}: {name} has no prior to correlate. Give it an sd.")
        if (names[0], names[1]) in pairs:
            raise InputError(f"{place}: this pair is given twice. Remove one.")
        if all(quantities[name].estimated for name in names):
            pairs[names[0], names[1]] = value
    return pairs


def correlation_matrix(tables: Tables, names: Sequence[str]) -> np.ndarray:
    """Among these names. Raises InputError unless it is positive definite."""
    matrix, place = np.eye(len(names)), {name: i for i, name in enumerate(names)}
    for (first, second), value in correlated_pairs(tables).items():
        if first in place and second in place:
            matrix[place[first], place[second]] = matrix[place[second], place[first]] = value
    if tables.correlations and len(names):
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues[0] < SINGULAR:
            involved = [name for name, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 0.01]
            raise InputError(
                f"correlations: those among {', '.join(involved)} contradict each other, as their matrix is not "
                "positive definite. Bring them nearer to 0."
            )
    return matrix
