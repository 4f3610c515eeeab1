"""Notice when the rows that are read as one series are several: other vessels, other signals, another read."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fho.runs.headers import tidy
from fho.runs.table import Body, Table, distinct, is_value
from fho.runs.timing import list_headers

Points = tuple[np.ndarray, np.ndarray]  # times in order, and values

_RUN_LABEL = re.compile(r"id|(run|batch|experiment|(bio)?reactor|vessel|ferment[eo]r)[ _-]?(id|no\.?|name)?", re.I)
_REPLICATE = re.compile(r"rep|inject|aliquot", re.IGNORECASE)
_FEWEST_TIMES = 3  # of a series. A label with fewer names a sample
# Steps between labels over steps within one: replicates give 1, and by chance up to 1 + _CHANCE / √steps.
_ROUGHER, _CHANCE = 2.0, 8.0
_FEWEST_STEPS = 6  # for that ratio to mean anything
# The correlation of each gap between two series with the next. Between replicates it is 0, and passes this by
# chance in under 1 % of pairs at the fewest gaps.
_PERSISTENT, _FEWEST_GAPS = 0.75, 10
_PAIRS = 3  # of series that are compared in that way
_CELLS = 2_000_000  # that may be read only to look for labels, which takes about a second


def possible_labels(table: Table, used: Sequence[int], filtered: bool) -> list[int]:
    """The other columns that hold words or whole numbers, as many as it is cheap to read."""
    named = [] if filtered else [j for j, header in enumerate(table.headers) if _RUN_LABEL.fullmatch(tidy(header))]
    ranks = {j: 1 if words else 2 for j, words in table.discrete.items()} | dict.fromkeys(named, 0)
    ranks = {j: rank for j, rank in ranks.items() if j not in used}
    return sorted(ranks, key=lambda j: (ranks[j], j))[: min(max(_CELLS // max(table.height, 1), 1), 12)]


def pooled_series(
    table: Table, body: Body, labels: Sequence[int], t: np.ndarray, values: Mapping[str, np.ndarray], filtered: bool
) -> list[str]:
    """A warning, if a column or the order of the rows parts them into series. `values` are those of measurements."""
    for place in labels:
        header, (texts, codes) = table.headers[place], distinct(body.cells[place])
        series = [k for k in _series(codes, t) if texts[k]]
        if len(series) < 2:
            continue
        rows = np.isin(codes, series)
        named = not filtered and _RUN_LABEL.fullmatch(tidy(header))
        # A number may be a setting or a count, so it is a label only if the readings show it.
        worded = rows.mean() > 0.9 and not _REPLICATE.search(header) and not is_value(texts[series[0]])
        alike = worded and _share_times(codes[rows], t[rows])
        if named or alike or any(_differ(codes[rows], t[rows], y[rows]) for y in values.values()):
            names = sorted(texts[k] for k in series)
            key, first = json.dumps(header, ensure_ascii=False), json.dumps(names[0], ensure_ascii=False)
            return [
                f"{table.name}: column {table.label(place)} holds {list_headers(names, 6)}, and all were read as one "
                f"run. If they are several, choose one under [data], as in where = {{ {key} = {first} }}, or take each "
                f'as a run with where = {{ {key} = "{{run}}" }}. If they are signals, give each measurement a where.'
            ]
    return list(_restarts(table, body, t, values))


def case_twins(table: Table, body: Body, place: int, t: np.ndarray) -> list[str]:
    """Labels match in any case. A warning, if two that differ in nothing else are series over the same period."""
    texts, codes = distinct(body.cells[place])
    series = _series(codes, t) if len({tidy(text).casefold() for text in texts}) < len(set(map(tidy, texts))) else []
    if len(series) < 2 or _switches(codes, t) < len(t) / 2:
        return []
    return [
        f"{table.name}: column {table.label(place)} holds {list_headers(texts, 6)}, which count as one label, because "
        "labels match in any case. If they are several runs, rename them in the file."
    ]


def _restarts(table: Table, body: Body, t: np.ndarray, values: Mapping[str, np.ndarray]) -> Iterator[str]:
    if len(t) < 2 * _FEWEST_TIMES:
        return
    pages = np.searchsorted(table.stacking.repeats, body.rows)
    if len(_series(pages, t)) > 1 and _switches(pages, t) > 2 * len(table.stacking.repeats):
        yield (
            f"{table.cell(table.stacking.repeats[0])}: the header comes again and the time begins again, and all was "
            "read as one series. If these are several tables, choose one with block = 1 under [data]."
        )
        return
    stretches = np.r_[0, np.cumsum(np.diff(t) < 0)]
    if 0 < stretches[-1] < len(t) / _FEWEST_TIMES and any(_differ(stretches, t, y) for y in values.values()):
        yield (
            f"{table.cell(body.rows[stretches.searchsorted(1)])}: the time begins again with other readings, and all "
            "was read as one series. If these are several runs, add a column that labels them, and choose with where."
        )


def _series(codes: np.ndarray, t: np.ndarray) -> list[int]:
    """The labels that have enough distinct times."""
    order = np.lexsort((t, codes))
    new = np.r_[True, (np.diff(codes[order]) != 0) | (np.diff(t[order]) != 0)][: len(t)]
    return np.flatnonzero(np.bincount(codes[order][new]) >= _FEWEST_TIMES).tolist()


def _switches(codes: np.ndarray, t: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(codes[np.lexsort((codes, t))])))


def _share_times(codes: np.ndarray, t: np.ndarray) -> bool:
    """Whether the labels take turns from start to end, as vessels do that one instrument reads in a round."""
    in_time = codes[np.lexsort((codes, t))]
    count = len(np.unique(codes))
    return bool(np.mean(in_time[count:] == in_time[:-count]) > 0.9 and np.mean(np.diff(in_time) != 0) > 0.9)


def _differ(codes: np.ndarray, t: np.ndarray, y: np.ndarray) -> bool:
    """Whether the labels are series side by side whose readings are no replicates of each other."""
    codes, t, y = (x[~np.isnan(y)] for x in (codes, t, y))
    in_time, by_label = np.lexsort((codes, t)), np.lexsort((t, codes))
    with np.errstate(over="ignore", invalid="ignore"):
        between = np.abs(np.diff(y[in_time]))[np.diff(codes[in_time]) != 0]
        within = np.abs(np.diff(y[by_label]))[np.diff(codes[by_label]) == 0]
        # Phases and pump states follow one another. Series side by side change label at most rows.
        if (steps := min(len(between), len(within))) < _FEWEST_STEPS or 4 * len(between) <= len(y):
            return False
        limit = max(_ROUGHER, 1 + _CHANCE / np.sqrt(steps))
        resolution = np.diff(np.unique(y)).min(initial=np.inf)  # coarse readings often do not move at all
        if np.median(between) > limit * max(np.median(within), resolution) and between.mean() > within.mean():
            return True
        # Cultures may grow by more from one time to the next than they differ.
        each = np.split(by_label, np.flatnonzero(np.diff(codes[by_label])) + 1)
        first, *others = ((t[rows].astype(float), y[rows]) for rows in each[:1] + each[1:][-_PAIRS:])
        return any(_stay_apart(first, other, resolution) for other in others)


def _stay_apart(a: Points, b: Points, resolution: float) -> bool:
    """Whether the gap between two series persists from one time to the next, as noise does not.

    It is taken at the times of each. Drawing straight lines through a curve also leaves a gap that persists, but its
    sign then depends on which series was drawn.
    """
    (ta, ahead), (tb, behind) = _gaps(a, b, resolution), _gaps(b, a, resolution)
    if min(len(ta), len(tb)) < _FEWEST_GAPS or ahead @ np.interp(ta, tb, behind) >= 0:
        return False
    return all(x[1:] @ x[:-1] > _PERSISTENT * (x @ x) for x in (ahead, behind))


def _gaps(own: Points, other: Points, resolution: float) -> Points:
    """How far a series lies above another, as a share of their size. Rounding accounts for a gap of one digit."""
    t, first = np.unique(own[0], return_index=True)
    shared = (t >= other[0][0]) & (t <= other[0][-1])
    t, y = t[shared], own[1][first][shared]
    drawn = np.interp(t, *other)
    return t, np.where(np.abs(y - drawn) > 1.5 * resolution, (y - drawn) / (np.abs(y) + np.abs(drawn)), 0.0)
