"""Which unknowns the samples fix, which they cannot tell apart, and what to measure next."""

import numpy as np

from fho.nlp.condensing import Quadratic
from fho.nlp.iterate import Iterate
from fho.process.formulation import Formulation
from fho.report.units import unknown_label
from fho.workflows.check.ambiguities import combinations, groups
from fho.workflows.check.candidates import Candidate, candidates
from fho.workflows.check.findings import Advice, Ambiguity, Unknown
from fho.workflows.check.information import Information, informations, sizes_of

NOTHING_KNOWN = 100.0  # for ranking, an sd counts as at most this many times its unknown
WORTHWHILE = 0.8  # a measurement helps an unknown if it leaves less than this share of its sd
MOST_ADVICE = 3


def identifiability(
    iterate: Iterate, declared: Formulation
) -> tuple[dict[str, Unknown], tuple[Ambiguity, ...], tuple[Advice, ...]]:
    """At the iterate's values. Raises LinAlgError where a slope is not finite there."""
    formulation, size = iterate.trajectories[0].nlp.process.formulation, sizes_of(iterate)
    labels = [unknown_label(formulation, name) for name in iterate.unknowns.names]
    quadratic = Quadratic(iterate, feasible=True)
    samples, total = informations(quadratic, size)
    offers = list(candidates(quadratic, declared, size))
    unknowns = {
        labels[i]: Unknown(
            float(iterate.values[i]), float(samples.sds[i] * size[i]), q.sd, float(total.sds[i] * size[i])
        )
        for i, q in enumerate(iterate.unknowns.quantities)
    }
    ambiguities = tuple(
        Ambiguity(
            tuple(labels[i] for i in members),
            exact,
            combinations(iterate, labels, size, samples, members, exact),
            tuple(
                labels[i]
                for i in members
                if iterate.unknowns.quantities[i].sd and total.sds[i] < WORTHWHILE * samples.sds[i]
            ),
            bool(np.isfinite(total.sds[members]).all()),
            _remedy(samples, offers, members, exact),
        )
        for members, exact in groups(samples)
    )
    advice = []
    for offer in sorted(offers, key=lambda x: (x.samples.unseen.shape[1], _doubt(x.total).sum())):
        gains = _doubt(offer.total) - _doubt(total)
        helped = [i for i in np.argsort(gains, kind="stable") if gains[i] < np.log(WORTHWHILE)]
        if sds := {labels[i]: float(offer.total.sds[i] * size[i]) for i in helped if np.isfinite(offer.total.sds[i])}:
            advice.append(Advice(offer.name, offer.new, sds))
    return unknowns, ambiguities, tuple(advice[:MOST_ADVICE])


def _doubt(information: Information) -> np.ndarray:
    return np.log(np.minimum(information.sds, NOTHING_KNOWN))


def _remedy(samples: Information, offers: list[Candidate], members: np.ndarray, exact: bool) -> str | None:
    """The measurement that does most for a group, if any does much."""

    def left(information: Information) -> tuple[int, float]:
        directions = round(float(np.square(information.unseen[members]).sum()))
        return directions, float(np.log(np.minimum(information.sds[members], 1e12)).mean())

    if not offers:
        return None
    best = min(offers, key=lambda offer: left(offer.samples))
    before, after = left(samples), left(best.samples)
    return best.name if (after[0] < before[0] if exact else after[1] < before[1] + np.log(WORTHWHILE)) else None
