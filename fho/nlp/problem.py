"""The NLP as frozen numbers: its unknowns, and each run's statement with its samples on a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from fho.nlp import mesh
from fho.nlp.reduction import Sampling
from fho.nlp.statement import Settings, Statement
from fho.nlp.template import Template, template_of
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.quantities import Quantity
from fho.process.schedule import Schedule
from fho.runs.samples import Key, Samples, compared, noise_at

FIRST_ELEMENTS = 4  # of a mesh that nothing is known of yet
SMALL = 0.01  # of its guess: below this, an unknown is scaled as if it were 0


@dataclass(frozen=True)
class Horizon:
    """The stretch of a run that is fitted."""

    start: float
    end: float
    samples: Samples
    schedule: Schedule
    fixed: np.ndarray  # edges that the mesh must have

    def first(self, share: float) -> "Horizon":
        end = self.start + share * (self.end - self.start)
        return Horizon(self.start, end, self.samples.between(-np.inf, end), self.schedule, self.fixed[self.fixed < end])


@dataclass(frozen=True)
class Weighting:
    """The samples cost ½ Σ (factor · error / sd)² + `offset`. `reweighting.py` keeps that in step with the fit."""

    sd: np.ndarray
    factors: np.ndarray | float = 1.0  # below 1 where Huber's loss is linear
    offset: float = 0.0
    aside: frozenset[Key] = frozenset()  # the stray samples

    @classmethod
    def first(cls, formulation: Formulation, samples: Samples) -> "Weighting":
        """Until there is a fit, `relative_sd` is a share of the median of each reading and its neighbours."""
        level = samples.values.copy()
        for channel, measurement in enumerate(formulation.measurements.values()):
            if measurement.relative_sd and (own := samples.channel == channel).any():
                level[own] = median_filter(np.abs(level[own]), 3, mode="mirror")
        return cls(noise_at(formulation, samples, level) * samples.widening)


@dataclass(frozen=True)
class Transcription:
    """One run's part of the NLP: the statement, with a value for every Param."""

    statement: Statement
    settings: Settings
    horizon: Horizon
    edges: np.ndarray
    weighting: Weighting
    tilt: Settings = field(default_factory=dict)  # of Laplace's term, which follows the solution and not the method

    @classmethod
    def coarse(cls, statement: Statement, settings: Settings, horizon: Horizon) -> "Transcription":
        points = np.concatenate([np.linspace(horizon.start, horizon.end, FIRST_ELEMENTS + 1), horizon.fixed])
        weighting = Weighting.first(statement.process.formulation, horizon.samples)
        return cls(statement, settings, horizon, mesh.from_points(points), weighting)

    @property
    def process(self) -> Process:
        return self.statement.process

    @property
    def robust(self) -> bool:
        return self.process.formulation.estimator.loss == "huber"

    @cached_property
    def template(self) -> Template:
        return template_of(self.statement)

    @cached_property
    def head_data(self) -> Settings:
        at_zero = {"at_zero": self.horizon.schedule.signals_at(np.zeros(1))[0]} if self.statement.steady else {}
        return {**self.settings, **self.tilt, **at_zero}

    @cached_property
    def packed(self) -> np.ndarray:
        return self.template.pack(self.head_data)

    @cached_property
    def targets(self) -> np.ndarray:
        return compared(self.process.formulation, self.horizon.samples, self.horizon.samples.values)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.weighting.factors / self.weighting.sd

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling.of(self.horizon.samples, self.edges, len(self.process.measurements), self.statement.readings)

    @cached_property
    def operations(self) -> dict[str, np.ndarray]:
        """The elements' Params that say when they are and what is done in them."""
        schedule, starts = self.horizon.schedule, self.edges[:-1]
        (levels, slopes), moved = schedule.signals_at(self.edges), schedule.volumes_at(starts)
        moved[0] = 0.0
        times = {"start": starts[:, None], "length": (self.edges[1:] - starts)[:, None]}
        return times | {"level": levels[:-1], "slope": slopes[:-1], "closing": levels[1:], "moved": moved}

    @cached_property
    def element_data(self) -> dict[str, np.ndarray]:
        drift = np.sqrt(self.operations["length"]) * self.process.drift
        return self.operations | {"drift": drift, "factor": self.sampling.reduced(self.targets, self.weights)}

    @cached_property
    def rows(self) -> np.ndarray:
        return self.template.pack_elements(self.element_data, self.packed)


@dataclass(frozen=True)
class Unknowns:
    """`places[k]` says where those of run k's statement lie among them all."""

    names: list[str]
    quantities: list[Quantity]
    places: list[np.ndarray]
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    typical: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Transcription], places: Sequence[np.ndarray] | None = None) -> "Unknowns":
        places = list(places or [np.arange(runs[0].template.na)])
        found: dict[int, tuple[str, Quantity, list[float]]] = {}
        for run, own in zip(runs, places, strict=True):
            entries = zip(run.statement.quantities.items(), run.template.unknown_bounds.T.tolist(), strict=True)
            for i, ((name, q), (lower, upper)) in zip(own.tolist(), entries, strict=True):
                typical = abs(q.nominal) or q.sd or _size_of_zero(run, name, q)
                found[i] = name, q, [q.nominal, max(q.min, lower), min(q.max, upper), typical]
        names, quantities, numbers = ([found[i][k] for i in range(len(found))] for k in range(3))
        return cls(names, quantities, places, *np.array(numbers).reshape(-1, 4).T)  # type: ignore[arg-type]

    @cached_property
    def floor(self) -> np.ndarray:
        return self.typical * np.where(self.guess, SMALL, 1.0)

    @cached_property
    def uncertain(self) -> np.ndarray:
        return np.flatnonzero([quantity.estimated for quantity in self.quantities])

    @cached_property
    def blocks(self) -> list[tuple[np.ndarray, ...]]:
        """Where each run's (unknowns, 1) lie in a matrix over all the unknowns and 1."""
        return [np.ix_(*[np.append(own, len(self.names))] * 2) for own in self.places]

    def pinned(self, places: np.ndarray | int, values: np.ndarray | float) -> "Unknowns":
        """With some held at these values. They still count as free in the covariance."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[places] = upper[places] = values
        return replace(self, lower=lower, upper=upper)

    def named(self, values: Mapping[str, float]) -> np.ndarray:
        """The guesses, with these in their place."""
        chosen = [values.get(name, guess) for name, guess in zip(self.names, self.guess, strict=True)]
        return np.clip(chosen, self.lower, self.upper)


def _size_of_zero(run: Transcription, name: str, quantity: Quantity) -> float:
    """For a guess of 0 with no sd: a little of the largest sample of it, or a tenth of its range, or else 1."""
    samples, span = run.horizon.samples, quantity.max - quantity.min
    direct = [k for k, m in enumerate(run.process.formulation.measurements.values()) if m.expression.tree == name]
    seen = np.abs(samples.values[np.isin(samples.channel, direct)]).max(initial=0)
    return SMALL * seen or (span / 10 if 0 < span < np.inf else 1.0)
