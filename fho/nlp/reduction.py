"""Any number of samples in an element, as a few rows of a least-squares problem."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf

from fho.nlp import mesh
from fho.nlp.radau import DEGREE, basis
from fho.runs.samples import Samples


@dataclass(frozen=True)
class Reduction:
    """With h the readings of a measurement at an element's nodes, its samples cost ½ ‖factor · (h, −1)‖²."""

    factor: np.ndarray  # (element, measurement, row, row)
    sharpness: np.ndarray  # (element, measurement): the typical 1/sd of the samples there, or 0
    group: np.ndarray  # each sample's place in the first two axes, flattened
    design: np.ndarray  # each sample's weight on each reading

    def fitted(self, readings: np.ndarray) -> np.ndarray:
        """Each sample by the model, from readings of shape (element, measurement, node)."""
        return (self.design * readings.reshape(-1, readings.shape[-1])[self.group]).sum(axis=1)

    def cost(self, readings: np.ndarray) -> float:
        residuals = (self.factor[..., :-1] @ readings[..., None])[..., 0] - self.factor[..., -1]
        return float(np.vdot(residuals, residuals)) / 2


def reduce_samples(
    samples: Samples, weights: np.ndarray, edges: np.ndarray, measurements: int, readings: int
) -> Reduction:
    element, tau = mesh.locate(edges, samples.t)
    design = basis(tau)
    if readings > DEGREE + 1:
        closing = samples.t == edges[element + 1]
        design = np.column_stack([design * ~closing[:, None], closing])
    group, shape, size = element * measurements + samples.channel, (len(edges) - 1, measurements), readings + 1
    order = np.argsort(group, kind="stable")
    rows = (np.concatenate([design, samples.values[:, None]], axis=1) * weights[:, None])[order]
    counts = np.bincount(group, minlength=shape[0] * shape[1])
    ends, ordered = counts.cumsum(), group[order]
    place = np.arange(len(rows)) - (ends - counts)[ordered]
    factor, fits = np.zeros((len(counts), size, size)), place < size
    factor[ordered[fits], place[fits]] = rows[fits]
    if len(crowded := np.flatnonzero(counts > size)):
        factor[crowded] = np.triu([dgeqrf(rows[ends[k] - counts[k] : ends[k]])[0][:size] for k in crowded])
    sharpness = np.bincount(group, weights, len(counts)) / np.maximum(counts, 1)
    return Reduction(factor.reshape(*shape, size, size), sharpness.reshape(shape), group, design)
