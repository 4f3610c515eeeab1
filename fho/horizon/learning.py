"""A method with sizes that are "auto": they are estimated first, and the method then runs with them as numbers."""

from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.horizon.error_sizes import Learnt, learn_sizes, ranges, with_errors
from fho.horizon.full_horizon import FullHorizon, require_noise
from fho.nlp.extension import restated
from fho.nlp.outcome import Effort
from fho.observers.estimator import Estimator, Fit, Progress, Row
from fho.process.formulation import Formulation
from fho.process.sizes import automatic, with_sizes
from fho.process.uncertainty import Columns
from fho.runs.evidence import Evidence

# On-line, the sizes are learnt again when a measurement's samples reach one of these counts, each a quarter above the
# last. A size is then within a few per cent of what all the samples so far would give, and past the last it is settled.
COUNTS = np.unique(np.round(1.25 ** np.arange(32)).astype(int))


class Learning(Estimator):
    """What it learns depends on the samples alone, and not on the order in which they came."""

    def __init__(self, method: type[Estimator], formulation: Formulation, name: str) -> None:
        require_noise(formulation, f'{name} with "auto"')
        self.method, self.formulation, self.name = method, formulation, name
        self.inner = method(with_sizes(formulation, dict.fromkeys(automatic(formulation), 1.0)), name)
        self.process, self.options, self.continuous = self.inner.process, self.inner.options, method.continuous  # type: ignore[misc]
        self.learnt, self._upto = Learnt({}, []), np.nan
        self._retired = 0  # IPOPT's iterations in the methods that were started before this one

    def learn(self, evidence: Evidence, t: float, progress: Progress = lambda _: None, final: bool = True) -> Evidence:
        """Start the method afresh with the sizes that the evidence gives. Returns the evidence with them.

        Where that evidence is `final`, an NLP goes on from the fit that gave the sizes: they suit no other optimum.
        """
        solution = None
        try:
            with (effort := Effort()).within(self.formulation.estimator.time_limit):
                sizes, warnings, solution = learn_sizes([evidence], [t], {}, effort, progress)
            self.learnt = Learnt(sizes, warnings)
        except SolveError as error:
            sizes = {key: span.cautious for key, span in ranges([evidence]).items()}
            held = ", ".join(f"{key} at {size:.3g}" for key, size in sizes.items())
            self.learnt = Learnt(sizes, [f'No fit gave the "auto" sizes, as {error}. A cautious floor holds {held}.'])
        evidence = with_errors(evidence, self.learnt.sizes)
        self._retired += self.inner.effort.ipopt if isinstance(self.inner, FullHorizon) else 0
        self.inner = inner = self.method(evidence.formulation, self.name)
        if final and solution and isinstance(inner, FullHorizon) and solution.iterate.values.size:
            found = solution.iterate
            inner.fitting.last = restated(found, inner.statement, inner.settings(evidence), found.values)
        return evidence

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        evidence = self.learn(evidence, float(times[-1]), lambda done: progress(0.7 * done))
        return self.inner.reconstruct(evidence, times, lambda done: progress(0.7 + 0.3 * done))

    def relearn(self, evidence: Evidence, changed: float) -> float:
        """Learn again if that is due. Returns the first time that is news to the inner method."""
        tracks = (evidence.samples.t[evidence.samples.channel == k] for k in range(len(self.formulation.measurements)))
        upto = max((float(track[COUNTS[len(track) >= COUNTS][-1] - 1]) for track in tracks if len(track)), default=0.0)
        if upto != self._upto or changed <= upto:
            self._upto = np.nan  # until it has worked: the evidence may be refused
            self.learn(evidence.upto(upto), upto, final=False)
            self._upto, changed = upto, 0.0
        return changed

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        changed = self.relearn(evidence, changed)
        return self.inner.advance(with_errors(evidence, self.learnt.sizes), t, changed)

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        changed = self.relearn(evidence, changed)
        return self.inner.catch_up(with_errors(evidence, self.learnt.sizes), times, changed)

    def fit(self) -> Fit:
        fit = self.inner.fit()
        return replace(
            fit,
            ipopt_iterations=fit.ipopt_iterations + self._retired,
            errors=self.learnt.sizes,
            warnings=(*fit.warnings, *self.learnt.warnings),
        )
