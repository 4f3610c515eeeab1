"""Any number of samples in an element, as a few rows of a least-squares problem."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf

from fho.nlp import mesh
from fho.nlp.radau import DEGREE, basis
from fho.runs.samples import Samples


@dataclass(frozen=True)
class Sampling:
    """Where the samples lie on a mesh. Readings have the shape (element, measurement, node)."""

    shape: tuple[int, int]
    group: np.ndarray  # each sample's place in the first two axes, flattened
    design: np.ndarray  # each sample's weight on each reading

    @classmethod
    def of(cls, samples: Samples, edges: np.ndarray, measurements: int, readings: int) -> "Sampling":
        element, tau = mesh.locate(edges, samples.t)
        design = basis(tau)
        if readings > DEGREE + 1:
            closing = samples.t == edges[element + 1]
            design = np.column_stack([design * ~closing[:, None], closing])
        return cls((len(edges) - 1, measurements), element * measurements + samples.channel, design)

    def fitted(self, readings: np.ndarray) -> np.ndarray:
        return (self.design * readings.reshape(-1, readings.shape[-1])[self.group]).sum(axis=1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over each element's samples of each measurement, or 0 where there are none."""
        size = self.shape[0] * self.shape[1]
        counts = np.maximum(np.bincount(self.group, minlength=size), 1)
        return (np.bincount(self.group, values, size) / counts).reshape(self.shape)

    def reduced(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each element and measurement a factor, such that its samples cost ½ ‖factor · (readings, −1)‖²."""
        order, size = np.argsort(self.group, kind="stable"), self.design.shape[1] + 1
        rows = (np.concatenate([self.design, targets[:, None]], axis=1) * weights[:, None])[order]
        counts = np.bincount(self.group, minlength=self.shape[0] * self.shape[1])
        ends, ordered = counts.cumsum(), self.group[order]
        place = np.arange(len(rows)) - (ends - counts)[ordered]
        factor, fits = np.zeros((len(counts), size, size)), place < size
        factor[ordered[fits], place[fits]] = rows[fits]
        if len(crowded := np.flatnonzero(counts > size)):
            factor[crowded] = np.triu([dgeqrf(rows[ends[k] - counts[k] : ends[k]])[0][:size] for k in crowded])
        return factor.reshape(*self.shape, size, size)
