"""Where more is measured than there are reactions, a sensor that is long overdue is read off the others.

What the reactions have made of the measured components, r = y − T₁, lies in the range of K₁. So sensors that tell the
reactions apart give r = M r for all, with M = K₁ (the rows of K₁ for those sensors)⁺.
"""

from collections.abc import Sequence

import numpy as np

from fho.observers.readings import Reading
from fho.process.invariants import Partition, equilibrated, rank, stoichiometry

OVERDUE = 1.5  # times the sampling period of the sensors that would stand in


class Redundancy:
    def __init__(self, partition: Partition) -> None:
        self.partition, self.process = partition, partition.process
        self._matrix = stoichiometry(self.process, partition.measured)
        self._rank = rank(self._matrix)
        self._enough: dict[tuple[int, ...], bool] = {}
        self._changes: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def change(self, readings: Sequence[Reading], t: float) -> tuple[np.ndarray, np.ndarray] | None:
        """M − I, and its slope in each of the process's constants. None where no sensor is to be replaced."""
        if not 0 < self._rank < len(readings):
            return None
        ages = [t - (reading.sampled or 0.0) for reading in readings]
        periods = [max(age, reading.gap) for age, reading in zip(ages, readings, strict=True)]
        limit = OVERDUE * next(period for period in sorted(periods) if self._suffice(_upto(periods, period)))
        if len(fresh := _upto(ages, limit)) == len(readings):
            return None
        if fresh not in self._changes:
            slopes = [self._slope(fresh, name) for name in self.process.constants]
            self._changes[fresh] = self._change(fresh, {}), np.reshape(slopes, (-1, len(readings), len(readings)))
        return self._changes[fresh]

    def _suffice(self, sensors: tuple[int, ...]) -> bool:
        if sensors not in self._enough:
            self._enough[sensors] = rank(self._matrix[list(sensors)]) == self._rank
        return self._enough[sensors]

    def _change(self, fresh: tuple[int, ...], values: dict[str, float]) -> np.ndarray:
        _, rows, columns = equilibrated(self._matrix)
        matrix, kept = stoichiometry(self.process, self.partition.measured, values) / columns, list(fresh)
        change = -np.eye(len(matrix))
        change[:, kept] = matrix @ np.linalg.pinv(matrix[kept] / rows[kept, None], rcond=1e-9) / rows[kept]
        change[kept] = 0.0
        return change

    def _slope(self, fresh: tuple[int, ...], name: str) -> np.ndarray:
        quantity = self.process.quantities[name]
        step = 1e-5 * (abs(quantity.nominal) or quantity.doubt or 1.0)
        ahead, behind = (self._change(fresh, {name: quantity.nominal + d}) for d in (step, -step))
        return (ahead - behind) / (2 * step)


def _upto(values: Sequence[float], limit: float) -> tuple[int, ...]:
    return tuple(k for k, value in enumerate(values) if value <= limit)
