"""Giving another model's predictors the climate of those that were trained on."""

import numpy as np
import xarray as xr

from ..io.messages import listing
from .source import Source, Table, climate_of, months_of

# A month is adjusted by itself if the reference period holds this many of its values; else by the whole year's bias.
_FEWEST_VALUES = 10


def adjusted(source: Source, table: Table, reference: Table) -> xr.DataArray:
    """Shift and scale each cell and month so that `reference` would have the training mean and spread.

    An amount is only scaled, to the training mean, so it stays non-negative and dry where it was dry. A change from the
    reference period, such as a warming, is kept. Cells that the model does not use become NaN.
    """
    past, values = source.values(reference), source.values(table)
    source.periods(reference)  # The spread of other time steps is another spread.
    theirs, months = climate_of(past, reference.times), months_of(table.times)
    seen = np.bincount(months_of(reference.times), minlength=13) * len(past)
    if lacking := sorted({month for month in months.tolist() if month and not seen[month]} if seen[1:].any() else ()):
        raise ValueError(
            f"the reference period of {source.label} lacks the months {listing(lacking)}; pass one that has them"
        )
    if np.isnan(theirs[:, 0]).any():
        raise ValueError(f"the reference period of {source.label} has too few values in some cells; pass a longer one")

    known = np.isfinite(source.climate).all(axis=(0, 2)) & np.isfinite(theirs).all(axis=(0, 2))
    row = np.where(known & (seen >= _FEWEST_VALUES), np.arange(13), 0)[months]
    (mean, spread), (their_mean, their_spread) = source.climate[:, row], theirs[:, row]
    if source.is_amount:
        values = values * _ratio(mean, their_mean)
    else:
        values = mean + (values - their_mean) * _ratio(spread, their_spread)

    result = np.full((*values.shape[:2], table.data[0, 0].size), np.nan, table.data.dtype)
    result[..., source.locate(table)] = values
    data = table.data.copy(data=result.reshape(table.data.shape))
    data.encoding = {}  # The new values may leave a packed range.
    return data if table.members.dim is not None else data.isel({str(table.axes.replicate): 0}, drop=True)


def _ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.divide(wanted, found, out=np.ones_like(wanted), where=found > 0)
