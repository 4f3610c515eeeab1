"""The score of one run's held-out assays under the filter, as a CasADi function of the numbers that are tuned."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from fho.observers.ekf import EXACT
from fho.process.balances import Process
from fho.process.correlations import correlation_matrix
from fho.process.formulation import Formulation
from fho.process.priors import guessed_start
from fho.process.sizes import quantity_key
from fho.process.symbolic import column
from fho.runs.samples import compared, noise_at
from fho.workflows.loading import Case
from fho.workflows.tune.choices import Key, lookup
from fho.workflows.tune.kalman import filter_step
from fho.workflows.tune.score import surprise, weights
from fho.workflows.tune.steps import cut, scored_samples

# The weight of foretelling each next sample of the other measurements, beside the assays'. With none, a few runs are
# matched by kinetics that make no sense. Alone, it is the marginal likelihood, which chases the sensors.
SEEN = 1.0
SCORED = 50  # times in a run at which one held-out measurement counts: closer ones tell nothing new about a band


class RunScore:
    """`case` has every tuned number at its default. One that the run's own overlay states stays as it is there.

    The best score is for a variance that is `reserve` times as large as this run's errors call for.
    """

    def __init__(
        self, case: Case, defaults: Mapping[Key, float], compiled: dict[str, ca.Function], reserve: float = 1.0
    ) -> None:
        self._reserve = reserve
        self.case, self.scored = case, scored_samples(case.everything, case.held_out, SCORED)
        whole, seen = case.everything.formulation, case.evidence.formulation
        order = [*seen.measurements, *case.held_out]
        self._held = np.array([order.index(name) for name in whole.measurements]) - len(seen.measurements)
        # On-line, a held-out sensor has no states.
        plain = {x: whole.measurements[x].model_copy(update={"lag": 0.0, "bias": None}) for x in case.held_out}
        self.process = process = Process(whole.model_copy(update={"measurements": seen.measurements | plain}))
        key = repr([process.key, seen.measurements, seen.estimator.loss, _bounds(process)])
        if key not in compiled:
            compiled[key] = filter_step(process, len(seen.measurements))
        self._step, self._numbers = compiled[key], ca.SX.sym("numbers", len(defaults))
        content = whole.content
        pairs = zip(defaults.items(), self._numbers.elements(), strict=True)
        self._tuned = {key: number for (key, default), number in pairs if lookup(content, key) == default}
        self._start = ca.Function("start", [self._numbers], self._belief_and_errors(whole))

    def _belief_and_errors(self, f: Formulation) -> list[ca.SX]:
        """The filter's first belief, its drifts, and the time constants of its sensors."""
        process, names = self.process, (*self.process.states, *self.process.constants)
        moves, sds, drifts, times = [], [], [], []
        for name in names:
            quantity = process.quantities[name]
            move, sd, drift = 0.0, quantity.doubt, quantity.drift
            if name in process.sensor_states:
                sensor, kind = process.sensor_states[name]
                if kind == "bias" and (bias := f.measurements[sensor].bias):
                    sd = self._number(("measurements", sensor, "bias", "sd"), bias.sd)
                    times.append(self._number(("measurements", sensor, "bias", "time"), bias.time))
                    drift = sd * ca.sqrt(2 / times[-1])
                else:
                    times.append(self._number(("measurements", sensor, "lag"), f.measurements[sensor].lag))
            else:
                place = quantity_key(f, name).split(".", 1)
                drift = self._number((*place, "drift"), drift)
                if quantity.estimated:
                    move = self._number((*place, "guess"), quantity.nominal) - quantity.nominal
                    sd = self._number((*place, "sd"), sd)
            moves.append(move)
            sds.append(sd)
            drifts.append(drift)
        state, constants, slopes = guessed_start(process, self.case.evidence.schedule)
        spread = ca.SX(ca.DM(slopes)) @ ca.diag(column(sds))
        covariance = ca.densify(spread @ ca.DM(correlation_matrix(f, names)) @ spread.T)
        mean = ca.DM(np.r_[state, constants]) + ca.DM(slopes) @ column(moves)
        return [ca.vertcat(mean, ca.tril(covariance).nz[:]), column(drifts[: len(state)]), column(times)]

    def _number(self, key: Key, stated: float) -> Any:
        return self._tuned.get(key, stated)

    def function(self, count: int) -> ca.Function:
        """The numbers → minus the log score, with the run cut into about `count` steps."""
        steps, scored, f = cut(self.case.evidence, self.scored, count), self.scored, self.case.everything.formulation
        numbers, table = ca.MX.sym("numbers", self._numbers.numel()), steps.table
        belief, drifts, times = self._start(numbers)
        _, held, surprises = self._step.mapaccum("filter", len(steps.t), {"base": -1})(belief, table, drifts, times)
        places = held.size1() * steps.t.searchsorted(scored.t) + self._held[scored.channel]
        means, variances = held[places.tolist()], held[(places + held.size1() // 2).tolist()]
        values, noises = compared(f, scored, scored.values), noise_at(f, scored, scored.values)
        noises = np.where(noises > 0, noises, EXACT * np.abs(values).max() or 1.0)
        errors = (ca.DM(values) - ca.vec(means)) / noises
        variances = 1 + ca.fmax(ca.vec(variances), 0) / (self._reserve * noises**2)
        weight = weights(scored.channel)
        followed = ca.dot(ca.DM(1 / np.maximum((steps.counts > 0).sum(axis=1), 1)), ca.sum2(surprises))
        followed *= SEEN * weight.sum() / max(len(steps.counts), 1)
        return ca.Function("score", [numbers], [ca.dot(weight, surprise(errors, variances, ca.log)) + followed])


def _bounds(process: Process) -> list[tuple[float, float]]:
    return [(quantity.min, quantity.max) for quantity in process.quantities.values()]
