"""The search for the numbers with the best score, on the filter's exact slopes."""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from fho.errors import SolveError
from fho.process.symbolic import Buffered
from fho.workflows.tune.choices import FARTHEST, Choice, Key, with_numbers
from fho.workflows.tune.descent import blurred_minimum
from fho.workflows.tune.objective import RunScore
from fho.workflows.tune.past import Content, PastRun

STEPS = (100, 200, 400, 800)  # of the filter in a run: the first count that the next one confirms is used
CONFIRMED = 0.1  # the change in an assay's mean score that counts as none
COMMON_SD = 1.0  # of the logarithm of the factor that all model errors share
# The doubt that one run leaves in a number, as a share of the default's. A tuning must do well anywhere within it, so
# a few batches that happen to be alike cannot narrow the band to nothing.
BLUR = 0.2
BATCH = 3  # runs that one step of the search looks at, so that its work does not grow with their number
DRAWS = 30  # starts from the prior, if the filter breaks down at the defaults
WORTH = 1.0  # what a lag or a bias must add to the log score to be kept, as in Akaike's criterion
ABSENT = 1e-6  # the factor that switches one off
UNCHANGED = 0.1  # the relative widening that the blur alone can give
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
    # As in a prediction interval: the numbers are fitted to these runs, so the next one's errors will be larger.
    reserve = 1 + 1 / len(runs)
    scores = [RunScore(run.case(content, held_out), defaults, compiled, reserve) for run in runs]
    objective = Objective(choices, [_resolved(score, start) for score in scores])
    random = np.random.default_rng(seed)
    blur = BLUR / np.sqrt(len(runs)) * np.array([*(choice.doubt for choice in choices), 1.0])
    theta = blurred_minimum(partial(objective.slopes, random), objective.start(random), blur, objective.bounds, random)
    present = np.ones(len(choices), dtype=bool)
    for extra in dict.fromkeys(choice.key[:3] for choice in choices if choice.key[0] == "measurements"):
        without = present & [choice.key[:3] != extra for choice in choices]
        if objective.cost(theta, without) < objective.cost(theta, present) + WORTH:
            present = without
    found = zip(choices, objective.numbers(theta).tolist(), present, strict=True)
    return {choice.key: _rounded(choice, number) for choice, number, kept in found if kept}


def _resolved(score: RunScore, numbers: np.ndarray) -> ca.Function:
    function = score.function(STEPS[0])
    for count in STEPS[1:]:
        finer = score.function(count)
        if abs(float(finer(numbers) - function(numbers))) < CONFIRMED * len(score.scored):
            break
        function = finer
    return function


def _rounded(choice: Choice, number: float) -> float:
    """A guess gets the digits that its step calls for. An sd that was hardly widened stays as the user wrote it."""
    if choice.lowest == 0 and choice.step is None and number < (1 + UNCHANGED) * choice.default:
        return float(f"{choice.default:.12g}")
    room = choice.step and choice.step * min(1.0, -choice.lowest, choice.highest)
    more = max(int(np.ceil(np.log10(abs(number) / room))), 0) if room and number else 0
    return float(f"{number:.{DIGITS + more}g}")


class Objective:
    """Minus the log score of all the runs and of the prior, in θ. Its last entry is the common factor's."""

    def __init__(self, choices: Sequence[Choice], scores: Sequence[ca.Function]) -> None:
        theta = ca.MX.sym("theta", len(choices) + 1)
        numbers = ca.vertcat(*(_number(choice, theta[k], theta[-1]) for k, choice in enumerate(choices)))
        self._numbers, self._scores = ca.Function("numbers", [theta], [numbers]), scores
        costs = [score(numbers) for score in scores]
        self._slopes = [Buffered(ca.Function("slopes", [theta], [x, ca.gradient(x, theta)])) for x in costs]
        self._times = np.array([choice.key[-1] == "time" for choice in choices])
        self.bounds = np.transpose([*((choice.lowest, choice.highest) for choice in choices), (-FARTHEST, FARTHEST)])

    def numbers(self, theta: np.ndarray) -> np.ndarray:
        return self._numbers(theta).full().ravel()

    def cost(self, theta: np.ndarray, present: np.ndarray) -> float:
        """With only the `present` choices."""
        numbers = self.numbers(theta) * np.where(present | self._times, 1.0, ABSENT)
        return (
            sum(float(score(numbers)) for score in self._scores) + float(np.sum(theta[np.r_[present, True]] ** 2)) / 2
        )

    def slopes(self, random: np.random.Generator, theta: np.ndarray) -> np.ndarray | None:
        """From a batch of the runs. None if the filter breaks down on one."""
        batch, total = random.permutation(len(self._slopes))[:BATCH], np.zeros(len(theta))
        for function in (self._slopes[k] for k in batch):
            function.arguments[0][:] = theta
            function.run()
            if not np.isfinite(np.concatenate(function.results)).all():
                return None
            total += function.results[1]
        return total * len(self._slopes) / len(batch) + theta

    def start(self, random: np.random.Generator) -> np.ndarray:
        draws = np.clip(random.standard_normal((DRAWS, self.bounds.shape[1])), *self.bounds)
        for theta in (np.zeros(self.bounds.shape[1]), *draws):
            if self.slopes(random, theta) is not None:
                return theta
        raise SolveError("the filter that scores a tuning breaks down on these runs, whatever the drifts")


def _number(choice: Choice, own: ca.MX, common: ca.MX) -> ca.MX:
    if choice.step is not None:
        return choice.default + choice.step * own
    return choice.default * ca.exp(own + COMMON_SD * common * choice.is_model_error)
