"""Statistics by which draws are held against data. Arrays are (members, times, places), with NaN for a gap."""

import numpy as np


def draw_statistics(values: np.ndarray, *, dry: float | None = None, per_time: bool = False) -> dict[str, float]:
    """Return the usual summaries of a set of members, by name.

    Args:
        values: (members, times, ...); the further axes are places, and may hold masked cells.
        dry: For rain, the value at or below which a place is dry.
        per_time: Whether anomalies are taken from each time's own mean, as in `anomalies`.
    """
    values = np.asarray(values, dtype=np.float64).reshape(*values.shape[:2], -1)
    departures = anomalies(values, per_time=per_time)
    present = values[~np.isnan(values)]
    statistics = {
        "mean": present.mean(),
        "sd_per_place": mean_present(spread(departures)),
        "area_mean_sd": root_mean_square(area_mean(departures)),
        "lag1_correlation": lag_correlation(standardize(departures), 1),
        "minimum": present.min(),
        "percentile_99": np.quantile(present, 0.99),
        "maximum": present.max(),
    }
    if dry is not None:
        statistics |= {"dry_share": (present <= dry).mean(), "dry_spell": mean_present(dry_spells(values, dry))}
    return {name: float(value) for name, value in statistics.items()}


def anomalies(values: np.ndarray, *, per_time: bool) -> np.ndarray:
    """Departures from each place's mean, times sqrt(n / (n − 1)) so that their mean square is unbiased.

    With `per_time` the mean is that of the members at each time, which takes out a season or trend that they share.
    """
    axis = (0,) if per_time else (0, 1)
    counts = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    return (values - np.expand_dims(mean_present(values, axis), axis)) * np.sqrt(ratio(counts, counts - 1))


def spread(departures: np.ndarray) -> np.ndarray:
    """The standard deviation at each place."""
    return root_mean_square(departures, axis=(0, 1))


def standardize(departures: np.ndarray) -> np.ndarray:
    """Anomalies in units of each place's standard deviation; NaN at places that never vary."""
    return ratio(departures, spread(departures))


def area_mean(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean over the places that have a value, (members, times)."""
    weights = np.ones(values.shape[-1]) if weights is None else weights
    present = ~np.isnan(values)
    return ratio(np.where(present, values, 0.0) @ weights, present @ weights)


def lag_correlation(standardized: np.ndarray, lag: int) -> float:
    """The correlation between a place's anomalies `lag` times apart, pooled over places."""
    return float(correlation(standardized[:, :-lag], standardized[:, lag:]))


def correlation(first: np.ndarray, second: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    """Σab / sqrt(Σa² Σb²) for anomalies a and b, over the pairs in which both are present."""
    product = first * second
    both = ~np.isnan(product)
    first_size, second_size = (np.sum(part**2, axis=axis, where=both) for part in (first, second))
    return ratio(np.sum(product, axis=axis, where=both), np.sqrt(first_size * second_size))


def dry_spells(values: np.ndarray, dry: float) -> np.ndarray:
    """The lengths of all runs of values at or below `dry`. A gap ends a run, and so does the end of a member."""
    is_dry = np.pad(np.moveaxis(values <= dry, 1, -1), ((0, 0), (0, 0), (1, 1)))
    changes = np.flatnonzero(np.diff(is_dry.ravel()))
    return changes[1::2] - changes[::2]


def spell_ages(flags: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """For how many steps each flag has been up, this one included; 0 where it is down.

    A spell of length n has each of the ages 1 to n once. `follows` (times − 1,) is false where time jumps, and a
    spell then starts anew.
    """
    position = np.arange(1, flags.shape[1] + 1, dtype=np.int32)[:, None]
    last_jump = np.maximum.accumulate((position - 1) * np.r_[False, ~follows][:, None])
    return position - np.maximum.accumulate(np.maximum(position * ~flags, last_jump), axis=1)


def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Those (levels, columns) of each column without its NaN, by Weibull's plotting positions k / (n + 1)."""
    ordered = np.sort(np.ascontiguousarray(values.T), axis=1)  # NaN goes last
    count = (~np.isnan(ordered)).sum(axis=1)
    position = np.clip(levels[:, None] * (count + 1) - 1, 0, np.maximum(count - 1, 0))
    below, above = (ordered[np.arange(len(ordered)), whole(position).astype(int)] for whole in (np.floor, np.ceil))
    return below + position % 1 * (above - below)


def with_gaps_of(data: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Give the draws the data's gaps, which shorten spells and roughen area means, so that both are judged alike."""
    return np.where(np.isnan(data)[np.arange(len(draws)) % len(data)], np.nan, draws)


def mean_present(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The mean of the values that are not NaN. Where there is none it is NaN, without NumPy's warning."""
    present = ~np.isnan(values)
    return ratio(np.sum(values, axis=axis, where=present, dtype=np.float64), present.sum(axis=axis))


def root_mean_square(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """sqrt(mean(values²)) over the values that are not NaN."""
    return np.sqrt(mean_present(values**2, axis))


def ratio(numerator: np.ndarray | np.number, denominator: np.ndarray | np.number) -> np.ndarray:
    """The quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
