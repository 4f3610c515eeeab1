"""Terms in the formulation's language, which has no conditions: a known one becomes an input, and another a step."""

import math
from typing import Any

from fho.errors import InputError
from fho.process.events import AHEAD
from fho.process.expressions import ARGUMENTS, SMOOTHING
from fho.workflows.importing.course import Course
from fho.workflows.importing.switches import Turn, constant, timeline
from fho.workflows.importing.terms import (
    CONDITIONS,
    TIME,
    Call,
    Term,
    add,
    call,
    is_call,
    multiply,
    names,
    shown,
    substitute,
    subtract,
)

_NATIVE = {"+", "*", "**", "neg", "inv", *ARGUMENTS}
ROUNDED = f"is rounded over {100 * SMOOTHING:g} % of its terms, as the solver needs slopes."


class Lowering:
    """For one run. `switches` names the conditions, and is shared by all the runs."""

    def __init__(self, course: Course, switches: dict[Term, str]) -> None:
        self.course, self.switches, self.start = course, switches, course.experiment.start
        self.inputs: dict[str, dict[str, Any]] = {}
        self.under: dict[str, Term] = {}  # the switches while it settles
        self.spent: set[str] = set()  # the names that were worked into numbers
        observations = course.experiment.observations
        timed = {x for x in {x.expression for x in observations} if TIME in course.running.reads(x)}
        self._sampled = {x.t for x in observations if x.expression in timed}

    def __call__(self, term: Term, settling: bool = False) -> Term:
        """`settling` is for a term that is only read before t = 0."""
        self._phases = [self.course.settling] if settling else [self.course.running]
        self._phases += [self.course.settling] if self.course.settles and not settling else []
        return substitute(self._lowered(self.course.without_rates(term), 1.0), {TIME: add(TIME, self.start)})

    def _turns(self, condition: Term) -> list[Turn] | None:
        folded = self._phases[0].folded(condition)
        return timeline(folded, self.start) if names(folded) <= {TIME} else None

    def _lowered(self, term: Term, path: Term) -> Term:
        """`path` is the condition under which the term counts."""
        if isinstance(term, float) and math.isnan(term) and (turns := self._turns(path)):
            return term if any(turn.after for turn in turns) else 0.0  # a piecewise whose cases cover all times
        if not isinstance(term, Call):
            return term
        if term.op in CONDITIONS:
            return self._indicator(term)
        if term.op == "if":
            condition, then, otherwise = term.args
            on = self._indicator(condition)
            branches = (on, then, condition), (subtract(1.0, on), otherwise, call("not", condition))
            return add(*(multiply(x, self._lowered(y, call("and", path, z))) for x, y, z in branches if x != 0))
        values = set() if term.op in _NATIVE else {phase.folded(term) for phase in self._phases}
        if len(values) == 1 and isinstance(value := values.pop(), float):
            self.spent |= self._phases[0].reads(term)
            return value
        lowered = call(term.op, *(self._lowered(x, path) for x in term.args))
        if term.op in ("min", "max") or (term.op == "abs" and is_call(term.args[0], "+")):
            self.course.notes.append(f"The corner of each min, max and abs {ROUNDED}")
        partial = term.op in ("log", "sqrt") or (term.op == "**" and term.args[1] not in range(1, 10))
        if partial and TIME in term.names and path != 1 and (turns := self._turns(path)):
            # It is worked out where it does not count too, so there it is read at a time where it has a value.
            on, inside = self._indicator(path), next((turn.inside for turn in turns if turn.after), self.start)
            return substitute(lowered, {TIME: add(multiply(on, TIME), multiply(subtract(1.0, on), inside))})
        return lowered

    def _indicator(self, condition: Term) -> Term:
        """1 where the condition holds, and otherwise 0."""
        if not isinstance(condition, Call):
            return condition
        if (turns := self._turns(condition)) is not None:
            return self._switch(condition, turns)
        if condition.op in ("and", "or", "not"):
            parts = list(map(self._indicator, condition.args))
            none = multiply(*(subtract(1.0, part) for part in parts))
            return {"and": multiply(*parts), "or": subtract(1.0, none), "not": none}[condition.op]
        larger, smaller = condition.args if condition.op in (">", ">=") else reversed(condition.args)
        difference = subtract(larger, smaller)
        if condition.op in ("==", "!=") or not self._crosses(difference):
            raise InputError(
                f'the piecewise condition "{shown(condition)}" reads a state or an estimated parameter, and tests for '
                "equality, for zero or for its initial value. That cannot be carried over. Write a smooth switch, such "
                "as S / (K + S)."
            )
        self.course.notes.append(f'The switch "{shown(condition)}" comes at no known time. It is a step, and {ROUNDED}')
        return call("step", self._lowered(difference, 1.0))

    def _crosses(self, difference: Term) -> bool:
        """A step is ½ where its argument stays at 0, and it takes its width from the terms that meet there."""
        folded, course = self._phases[0].folded(difference), self.course
        if not is_call(folded, "+") and not any(is_call(x, "+") for x in getattr(folded, "args", ())):
            return False
        guesses = {name: unknown.guess for name, unknown in course.roles.problem.unknowns.items()}
        return TIME in names(folded) or substitute(self._phases[0].folded(course.initially(folded)), guesses) != 0

    def _switch(self, condition: Term, turns: list[Turn]) -> Term:
        self.spent |= self._phases[0].reads(condition)
        earlier = turns[0].after
        if len(self._phases) > 1:
            if not names(folded := self._phases[1].folded(condition)) <= {TIME}:
                raise InputError(f'"{shown(condition)}" is known in the run, and not in its pre-equilibration.')
            earlier = timeline(folded, 0.0)[0].after
        if constant(turns) and earlier == turns[0].after:
            return float(earlier)
        name = self.switches.setdefault(condition, f"<switch {len(self.switches) + 1}>")
        steps: dict[float, bool] = {}
        for turn in turns:
            t = turn.t - self.start
            if turn.then != turn.after and turn.t in self._sampled:  # that sample comes before the step
                steps[t], t = turn.then, t + AHEAD * (t or max(self._sampled) - self.start or 1.0)
            steps[t] = turn.after
        self.inputs[name] = {"times": list(steps), "values": list(map(float, steps.values()))}
        self.under |= {name: float(earlier)} if len(self._phases) > 1 else {}
        return name
