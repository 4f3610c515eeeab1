"""The search for the numbers with the best score, by L-BFGS-B on the filter's exact slopes."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from fho.errors import SolveError
from fho.process.symbolic import Buffered
from fho.workflows.tune.choices import FARTHEST, Choice, Key, with_numbers
from fho.workflows.tune.objective import RunScore
from fho.workflows.tune.past import Content, PastRun

STEPS = (100, 200, 400, 800)  # of the filter in a run: the first count that the next one confirms is used
CONFIRMED = 0.1  # the change in an assay's mean score that counts as none
COMMON_SD = 1.0  # of the logarithm of the factor that all model errors share
EVALUATIONS = 60  # the score is then within a fraction of one assay's of its best
CLOSE = 1e-4  # the relative gain of an iteration at which the search stops earlier
DRAWS = 30  # starts from the prior, if the filter breaks down at the defaults
WORTH = 1.0  # what a lag or a bias must add to the log score to be kept, as in Akaike's criterion
ABSENT = 1e-6  # the factor that switches one off
DIGITS = 3  # the score does not tell closer numbers apart


def search(
    base: Content,
    choices: Sequence[Choice],
    runs: Sequence[PastRun],
    held_out: tuple[str, ...],
    seed: int,
) -> dict[Key, float]:
    """The tuned numbers, rounded. A lag or a bias that does not help is left out."""
    defaults, compiled = {choice.key: choice.default for choice in choices}, dict[str, ca.Function]()
    content, start = with_numbers(base, defaults), np.array(list(defaults.values()))
    scores = [RunScore(run.case(content, held_out), defaults, compiled) for run in runs]
    objective = Objective(choices, [_resolved(score, start) for score in scores])
    theta = objective.minimum(objective.start(np.random.default_rng(seed)), EVALUATIONS)
    extras = [choice.key[:3] for choice in choices if choice.key[0] == "measurements"]
    for extra in dict.fromkeys(extras):
        cost, present = objective.cost(theta), objective.present.copy()
        own = np.array([choice.key[:3] == extra for choice in choices])
        objective.present[own], without = False, np.where(np.r_[own, False], 0.0, theta)
        without = objective.minimum(without, EVALUATIONS // 4)
        if objective.cost(without) < cost + WORTH:
            theta = without
        else:
            objective.present[:] = present
    # As in a prediction interval: the spreads are round a centre that was fitted to these runs, and not to the next.
    learnt = np.array([choice.is_spread and choice.lowest < 0 for choice in choices])
    numbers = objective.numbers(theta) * np.where(learnt, np.sqrt(1 + 1 / len(runs)), 1.0)
    found = zip(choices, numbers.tolist(), objective.present, strict=True)
    return {choice.key: _rounded(choice, number) for choice, number, present in found if present}


def _resolved(score: RunScore, numbers: np.ndarray) -> ca.Function:
    function = score.function(STEPS[0])
    for count in STEPS[1:]:
        finer = score.function(count)
        if abs(float(finer(numbers) - function(numbers))) < CONFIRMED * len(score.scored):
            break
        function = finer
    return function


def _rounded(choice: Choice, number: float) -> float:
    """A guess gets the digits that its step calls for. A number on its default stays as the user wrote it."""
    if number == choice.default and choice.lowest == 0:
        return float(f"{number:.12g}")
    room = choice.step and choice.step * min(1.0, -choice.lowest, choice.highest)
    more = max(int(np.ceil(np.log10(abs(number) / room))), 0) if room and number else 0
    return float(f"{number:.{DIGITS + more}g}")


class Objective:
    """Minus the log score of all the runs and of the prior, in θ. Its last entry is the common factor's."""

    def __init__(self, choices: Sequence[Choice], scores: Sequence[ca.Function]) -> None:
        theta, switches = ca.MX.sym("theta", len(choices) + 1), ca.MX.sym("switches", len(choices))
        numbers = ca.vertcat(*(_number(choice, theta[k], theta[-1]) for k, choice in enumerate(choices)))
        self._numbers = ca.Function("numbers", [theta], [numbers])
        cost = sum(score(numbers * switches) for score in scores) + ca.sumsqr(theta) / 2
        self._cost = ca.Function("cost", [theta, switches], [cost])
        self._slopes = Buffered(ca.Function("slopes", [theta, switches], [cost, ca.gradient(cost, theta)]))
        self._bounds = [*((choice.lowest, choice.highest) for choice in choices), (-FARTHEST, FARTHEST)]
        self._switchable = np.array([choice.key[-1] != "time" for choice in choices])
        self.present = np.ones(len(choices), dtype=bool)

    @property
    def _switches(self) -> np.ndarray:
        return np.where(self.present | ~self._switchable, 1.0, ABSENT)

    def numbers(self, theta: np.ndarray) -> np.ndarray:
        return self._numbers(theta).full().ravel()

    def cost(self, theta: np.ndarray) -> float:
        return float(self._cost(theta, self._switches))

    def _evaluated(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        self._slopes.arguments[0][:], self._slopes.arguments[1][:] = theta, self._switches
        self._slopes.run()
        cost, slopes = self._slopes.results
        return (float(cost[0]), slopes.copy()) if np.isfinite(np.r_[cost, slopes]).all() else None

    def start(self, random: np.random.Generator) -> np.ndarray:
        draws = np.clip(random.standard_normal((DRAWS, len(self._bounds))), *np.transpose(self._bounds))
        for theta in (np.zeros(len(self._bounds)), *draws):
            if self._evaluated(theta):
                return theta
        raise SolveError("the filter that scores a tuning breaks down on these runs, whatever the drifts")

    def minimum(self, start: np.ndarray, evaluations: int) -> np.ndarray:
        tried: list[tuple[float, np.ndarray]] = []

        def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray]:
            if found := self._evaluated(theta):
                tried.append((found[0], theta.copy()))
                return found
            # Where the filter breaks down, a wall that sends the line search back.
            cost, best = min(tried, key=lambda pair: pair[0], default=(0.0, start))
            return cost + abs(cost) + float(np.sum((theta - best) ** 2)), 2 * (theta - best)

        options = {"maxfun": evaluations, "ftol": CLOSE, "maxcor": len(start)}
        minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=self._bounds, options=options)
        return min(tried, key=lambda pair: pair[0], default=(0.0, start))[1]


def _number(choice: Choice, own: ca.MX, common: ca.MX) -> ca.MX:
    if choice.step is not None:
        return choice.default + choice.step * own
    return choice.default * ca.exp(own + COMMON_SD * common * choice.is_model_error)
