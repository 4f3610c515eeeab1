"""What a check finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Unknown:
    """An sd is inf where nothing limits the unknown."""

    value: float
    sample_sd: float  # from the samples alone
    prior_sd: float | None
    sd: float  # from both


@dataclass(frozen=True)
class Combination:
    """A function of several unknowns that the samples fix."""

    formula: str
    value: float
    sd: float
    everywhere: bool  # a long step that keeps it leaves the fit as it is; otherwise it holds near these values


@dataclass(frozen=True)
class Ambiguity:
    """Unknowns that the samples cannot tell apart, or a single one that they do not fix."""

    unknowns: tuple[str, ...]
    exact: bool  # some change in them alters no sample; otherwise it alters the samples by less than the noise
    combinations: tuple[Combination, ...]
    priors: tuple[str, ...]  # those of them whose prior makes a difference
    settled: bool  # with the priors, each has a finite sd
    remedy: str | None  # the measurement that would help most, if any would


@dataclass(frozen=True)
class Advice:
    measurement: str
    new: bool  # it is not measured yet, or is held out
    sds: Mapping[str, float]  # what the unknowns that gain would have, the one that gains most first


@dataclass(frozen=True)
class Repair:
    """A change to a formulation that does not fit its run."""

    settings: tuple[str, ...]  # each a KEY=VALUE for --set. Where there are two, the first is the repair before
    meaning: str
    gain: float  # in log-likelihood, with all the settings
    fits: bool  # they end the misfit


@dataclass(frozen=True, repr=False)
class Facts:
    """About a formulation and a run."""

    title: str
    files: tuple[str, ...]  # how each was understood
    samples: Mapping[str, int]  # how many of each measurement the estimator gets
    balances: tuple[str, ...]
    invariants: tuple[str, ...]
    methods: tuple[str, ...]  # those that apply
    refused: Mapping[str, str]  # the others, with the reason
    # Of a full-horizon fit. It is False too where the balances give out, and else None if no fit was tried.
    converged: bool | None = None
    unknowns: Mapping[str, Unknown] = field(default_factory=dict)  # at that fit, or at the guesses if it failed
    ambiguities: tuple[Ambiguity, ...] = ()
    advice: tuple[Advice, ...] = ()  # the best first
    diagnostics: tuple[str, ...] = ()  # of the Pyomo model
    hazards: tuple[str, ...] = ()  # expressions that lack a value somewhere within the bounds
    problems: tuple[str, ...] = ()  # what stands in the way of an estimate
    warnings: tuple[str, ...] = ()
    repairs: tuple[Repair, ...] | None = None  # the best first, or None where there is no misfit to mend
    runs: tuple[str, ...] = ()  # all that were found
    notes: Mapping[str, str] = field(default_factory=dict)  # on "invariants" and "unknowns": their basis, or why none
