"""The groups of unknowns that the samples cannot tell apart, and the combinations of them that they do fix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse.csgraph import connected_components

from fho.errors import SolveError
from fho.nlp.iterate import Iterate
from fho.nlp.shooting import REPORTING, exact_residuals
from fho.workflows.check.findings import Combination
from fho.workflows.check.information import Information

LOOSE = 0.5  # an sd above this share of its unknown gives a 95 % interval that reaches zero
LOOSE_IN_A_PAIR = 0.2  # a long narrow valley curves, so its first-order sd understates it
MOST_COMBINATIONS = 4


def groups(samples: Information) -> Iterator[tuple[np.ndarray, bool]]:
    """The members of each group, and whether it is exact: some change in them leaves every sample as it is."""
    sds = samples.sds
    blind = np.isinf(sds)
    yield from ((members, True) for members in _linked(np.abs(samples.unseen @ samples.unseen.T) > 1e-5, blind))
    correlation = np.abs(samples.covariance / sds / sds[:, None])
    entangled = (correlation - np.eye(len(sds)) > 0.95).any(axis=1)
    loose = ~blind & (sds > np.where(entangled, LOOSE_IN_A_PAIR, LOOSE))
    partners = ~blind & (sds > LOOSE_IN_A_PAIR)
    links = (correlation > np.where(loose & loose[:, None], 0.5, 0.9)) & partners & partners[:, None]
    yield from ((members, False) for members in _linked(links, loose))


def _linked(links: np.ndarray, seeds: np.ndarray) -> list[np.ndarray]:
    component = connected_components(links, directed=False)[1]
    return [np.flatnonzero(component == k) for k in np.unique(component[seeds])]


def combinations(
    iterate: Iterate, labels: Sequence[str], size: np.ndarray, samples: Information, members: np.ndarray, exact: bool
) -> tuple[Combination, ...]:
    """The products of powers, or else the sums, of a group's members that the samples fix."""
    covariance = samples.covariance[np.ix_(members, members)]
    if exact:
        vectors, shares, _ = np.linalg.svd(samples.unseen[members], full_matrices=False)
        free = vectors[:, shares > 0.5]
        fixed = null_space(free.T)
    else:
        variances, vectors = np.linalg.eigh(covariance)
        fixed = vectors[:, variances < min(LOOSE**2 / 4, variances[-1] / 9)]
    if not 0 < fixed.shape[1] < len(members):
        return ()
    values, size = iterate.values[members], size[members]
    is_product, everywhere = bool((np.abs(values) > 0.01 * size).all()), False
    if exact:
        # Slopes alone cannot tell a·b from a + b, so take a long step that keeps the one, then the other.
        direction = free @ np.sqrt(np.arange(1, free.shape[1] + 1)) * size
        if is_product:
            powers = direction / values
            everywhere = _fits_alike(iterate, members, values * np.exp(0.3 * powers / np.abs(powers).max()))
        if not everywhere and _fits_alike(iterate, members, values + 0.3 * direction / np.abs(direction / size).max()):
            is_product, everywhere = False, True
    found, names = [], [labels[i] for i in members]
    unit = values / size if is_product else 1 / size  # from a slope in scaled unknowns to a power or a coefficient
    for row in _sparse(fixed.T)[:MOST_COMBINATIONS]:
        weights = row * unit / (row * unit)[np.flatnonzero(row)[0]]
        if is_product and not everywhere:
            weights /= np.abs(weights).max()
        shown = np.array([float(f"{weight:.3g}") for weight in weights])
        slopes = (weights if exact else shown) / unit
        sd = float(np.sqrt(abs(slopes @ covariance @ slopes)))
        if is_product:
            value = float(np.prod(np.abs(values) ** shown * np.where(shown % 2 == 1, np.sign(values), 1)))
            found.append(Combination(_product(names, shown), value, sd * abs(value), everywhere))
        else:
            found.append(Combination(_sum(names, shown), float(shown @ values), sd, everywhere))
    return tuple(found)


def _fits_alike(iterate: Iterate, members: np.ndarray, moved: np.ndarray) -> bool:
    residuals, infinite = [], np.full(len(iterate.values), np.inf)
    unbounded = replace(iterate, unknowns=replace(iterate.unknowns, lower=-infinite, upper=infinite))
    for values in (iterate.values[members], moved):
        placed = iterate.values.copy()
        placed[members] = values
        try:
            residuals.append(exact_residuals(unbounded.placed(placed).trajectories[0], REPORTING))
        except SolveError:
            return False
    return bool(np.abs(residuals[1] - residuals[0]).max(initial=0) < 1e-3)


def _sparse(rows: np.ndarray) -> np.ndarray:
    """Rows with the same span, each with an unknown that no other has."""
    pivots = np.sort(qr(rows, pivoting=True)[2][: len(rows)])
    reduced = np.linalg.solve(rows[:, pivots], rows)
    return np.where(np.abs(reduced) > 1e-4, reduced, 0.0)


def _product(names: Sequence[str], powers: np.ndarray) -> str:
    def factors(sign: int) -> list[str]:
        return [
            name + f"^{abs(p):g}" * bool(abs(p) != 1) for name, p in zip(names, powers, strict=True) if sign * p > 0
        ]

    return "/".join(["·".join(factors(1)), *factors(-1)])


def _sum(names: Sequence[str], coefficients: np.ndarray) -> str:
    terms = [
        f" {'−' if c < 0 else '+'} {f'{abs(c):g}·' * bool(abs(c) != 1)}{name}"
        for name, c in zip(names, coefficients, strict=True)
        if c
    ]
    return "".join(terms)[3:]
