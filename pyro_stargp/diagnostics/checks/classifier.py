"""Whether a classifier can tell drawn time steps from real ones. It finds faults that no statistic was written for."""

import numpy as np
from scipy import stats

from ..statistics import mean_present, ratio
from .findings import Finding, judge, margin_of
from .sample import Sample

_TOLERANCE = 0.1  # above an area of 0.5; two real records reach about 0.55
_LEAST_ROWS, _MOST_ROWS = 120, 4000  # time steps of each kind
_MOST_VALUES = 2**20  # in those rows
# Folds take turns in blocks of time, so that each spans the record yet shares few spells with the others.
_FOLDS, _BLOCKS_PER_FOLD = 3, 4
_MOMENTS = ("mean", "spread", "skewness", "kurtosis")


def classifier_finding(data: np.ndarray, draws: np.ndarray, like: Sample) -> Finding | None:
    """Train on stretches of both and test on others, by the area under the ROC curve; `None` if the data are too few.

    Args:
        data: (members, times, places).
        draws: Members that have the gaps of the data's, in turn.
        like: A sample of the data, for its calendar, places and variable.
    """
    members, times = min(len(data), len(draws)), data.shape[1]
    history = min(times - 1, 2)
    usable = (~np.isnan(data[:members, history:])).any(axis=-1) & like.calendar.follows(history)
    member, time = np.nonzero(usable)
    if len(time) < _LEAST_ROWS:
        return None
    most = np.clip(_MOST_VALUES // data.shape[-1], _LEAST_ROWS, _MOST_ROWS)
    rows = np.unique(np.linspace(0, len(time) - 1, most).astype(int))
    member, time = member[rows], time[rows] + history

    # One scale serves both. If each had its own, a day that is dry everywhere would betray where it came from.
    frames = [
        _as_recorded(np.stack([table[member, time - back] for back in range(history + 1)]), like)
        for table in (data, draws)
    ]
    centre = mean_present(frames[0][0], axis=0)
    spread = np.sqrt(mean_present((frames[0][0] - centre) ** 2, axis=0))
    real, drawn = (_features(ratio(x - centre, spread).astype(np.float32), like.places.nearest) for x in frames)
    when = [like.calendar.month[time], like.calendar.hour[time]]
    area, margin = _cross_validate(*(np.column_stack([*found.values(), *when]) for found in (real, drawn)))

    verdict, step = judge(max(area - 0.5, 0), _TOLERANCE, margin), like.calendar.step_name
    kind = f"{step}s" if times > 1 else "fields"
    text = f"a classifier picks the drawn one of a pair {area:.0%} of the time, where guessing gets 50%."
    if verdict == "agrees":
        return Finding(verdict, f"Drawn {kind} pass for real ones: {text}")
    clue = max(real, key=lambda name: stats.ks_2samp(real[name], drawn[name], method="asymp").statistic)
    opening = "Drawn" if verdict == "differs" else "Perhaps drawn"
    return Finding(verdict, f"{opening} {kind} can be told from real ones: {text} They differ most in the {clue}.")


def _as_recorded(values: np.ndarray, like: Sample) -> np.ndarray:
    """Round as the data are, which would otherwise give the draws away, and take the root of precipitation."""
    variable, values = like.variable, values.astype(np.float64)
    if (levels := variable.levels) is not None:
        index = np.searchsorted((levels[1:] + levels[:-1]) / 2, values)
        if variable.floor is not None:  # a wet time step stays wet
            index = np.where(values > variable.floor, index.clip(min=np.searchsorted(levels, variable.floor)), index)
        values = np.where((values >= levels[0]) & (values <= levels[-1]), levels[index], values)
    return np.sqrt((values - variable.floor).clip(min=0)) if variable.is_rain else values


def _features(frames: np.ndarray, nearest: np.ndarray) -> dict[str, np.ndarray]:
    """Moments over the places, by name, for frames (steps back, rows, places) of standardised values."""
    fields = {"values": frames[0]}
    if len(frames) > 1:
        fields["changes from one time step to the next"] = frames[0] - frames[1]
    if nearest.size:
        for name, field in list(fields.items()):
            around = sum(field.take(column, axis=1) for column in nearest.T) / nearest.shape[1]
            fields[f"differences between neighbours' {name}"] = field - around
    if len(frames) > 2:
        fields["second differences in time"] = frames[0] - 2 * frames[1] + frames[2]
    found = {}
    for name, field in fields.items():
        present = ~np.isnan(field)
        count = present.sum(axis=1).clip(min=1)
        mean = np.where(present, field, 0).sum(axis=1) / count
        if not nearest.size:
            found[name] = mean
            continue
        departures = np.where(present, field - mean[:, None].astype(field.dtype), 0)
        squares = departures * departures
        second, third, fourth = (x.sum(axis=1) / count for x in (squares, squares * departures, squares * squares))
        moments = mean, np.sqrt(second), ratio(third, second**1.5), ratio(fourth, second**2)
        found |= {f"{name}, by their {word} over the places": x for word, x in zip(_MOMENTS, moments, strict=True)}
    # Rounded, so that the last bits of float32 carry no clue.
    return {name: np.nan_to_num(values).round(4) for name, values in found.items()}


def _cross_validate(real: np.ndarray, drawn: np.ndarray) -> tuple[float, float]:
    """The mean area over blocks of consecutive rows, and its margin. Folds are unbroken, since weather persists."""
    # Only now, as loading them takes longer than most plots do.
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    areas = []
    with threadpool_limits(1, "openmp"):  # on so few rows, threads only wait for each other
        for tested in np.array_split(np.arange(len(real)), _FOLDS):
            rows = np.vstack([np.delete(real, tested, axis=0), np.delete(drawn, tested, axis=0)])
            model = HistGradientBoostingClassifier(
                learning_rate=0.25, max_iter=30, max_leaf_nodes=12, max_bins=48, early_stopping=False, random_state=0
            ).fit(rows, np.arange(len(rows)) >= len(rows) // 2)
            odds = np.stack([model.decision_function(table[tested]) for table in (real, drawn)])
            for block in np.array_split(odds, _BLOCKS_PER_FOLD, axis=1):
                count = block.shape[1]
                areas.append((stats.rankdata(block)[count:].mean() - (count + 1) / 2) / count)
    return float(np.mean(areas)), float(margin_of(np.array(areas)))
