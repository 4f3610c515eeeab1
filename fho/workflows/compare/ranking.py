"""The order of the methods, with ties wherever the study cannot tell them apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

ENOUGH = 0.75  # of the points need an estimate, or a method could win by leaving out the hard ones
SAME = 1e-4  # relative: scores this close are one estimate, as two solvers' tolerances leave it
MARGIN = 0.01  # relative: an RMSE moves by more than this from one noise draw to the next, even over 1,000 points
_FLOOR = 1e-9  # of a relative error; below it lies the integrator's


def rank(
    scores: pd.DataFrame, groups: Sequence[Sequence[str]], confidence: float = 0.95
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The methods in order, and the variables that decide it: the first group that can.

    A method's score is the mean over variables of its median relative RMSE over runs. A failure or a missing estimate
    counts as an infinite error, and a method whose score is infinite has no rank. Later groups order the methods that
    give one and the same estimate of the earlier ones. A method shares the rank above unless the first method of that
    rank is clearly better.
    """
    methods = pd.Index(scores["method"].unique(), name="method")
    judged = scores[scores.groupby(["run", "variable"])["relative_rmse"].transform("count") > 0]
    errors = judged["relative_rmse"].where(judged["scored"] >= ENOUGH).fillna(np.inf)
    medians = errors.groupby([judged["method"], judged["variable"]]).median().unstack().reindex(methods)
    usable = [kept for group in groups if (kept := [name for name in group if name in medians])] or [[]]
    means = [medians[group].mean(axis=1).astype(float) for group in usable]
    levels = pd.DataFrame(dict(enumerate(map(_levelled, means))))
    order = levels.sort_values(list(levels), kind="stable").index

    def by_run(group: Sequence[str]) -> pd.DataFrame:
        own = judged[judged["variable"].isin(group)]
        return errors[own.index].groupby([own["run"], own["method"]]).mean().unstack()

    paired, places, leader = [by_run(group) for group in usable], dict[str, int](), None
    for place, method in enumerate(order[np.isfinite(means[0][order])], start=1):
        differing = [k for k in levels if leader is not None and levels[k][leader] != levels[k][method]][:1]
        if leader is None or any(_beats(leader, method, means[k], paired[k], confidence) for k in differing):
            leader = method
        places[method] = places.get(leader, place)
    attempts = scores.drop_duplicates(["method", "run"])
    table = pd.DataFrame(
        {
            "rank": pd.Series(places, dtype="Int64"),
            "score": means[0].where(np.isfinite(means[0])),
            "coverage": scores[scores["variable"].isin(usable[0])].groupby("method")["coverage"].mean(),
            "seconds": attempts.groupby("method")["seconds"].median(),
            "runs": attempts.groupby("method").size(),
            "failures": (~attempts["converged"]).groupby(attempts["method"]).sum(),
        }
    ).loc[order]
    table["score"] = table["score"].round(9)
    table = table.sort_values(["rank", "score"], kind="stable").rename_axis("method").reset_index()
    return table[["rank", "method", *table.columns[2:]]], tuple(usable[0])


def _levelled(scores: pd.Series) -> pd.Series:
    """With those that are the same made equal."""
    ordered = scores.fillna(np.inf).sort_values()
    return ordered.where(~(ordered <= ordered.shift() * (1 + SAME) + _FLOOR)).ffill().reindex(scores.index)


def _beats(better: str, worse: str, scores: pd.Series, by_run: pd.DataFrame, confidence: float) -> bool:
    """By more than the margin and, as both had the same runs, by a paired t test on the logarithms of their errors."""
    if not np.isfinite(scores[worse]):
        return True
    if scores[worse] <= scores[better] * (1 + MARGIN) + _FLOOR:
        return False
    both = by_run[[better, worse]].to_numpy(float)
    ratios = np.diff(np.log(both[np.isfinite(both).all(axis=1)] + _FLOOR)).ravel()
    if len(ratios) < 2:
        return True
    return bool(ratios.mean() > stdtrit(len(ratios) - 1, confidence) * ratios.std(ddof=1) / np.sqrt(len(ratios)))
