"""Each place's mean and scale, pooled over time as far as held-out data support it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import polygamma
from torch import Tensor

from ...geometry.cycles import dominant_period
from ...margins.standardization import Standardization
from ..choice import simplest_adequate
from ..members import Members
from .time_basis import TimeBasis, time_bases

# Each fold trains on three quarters of the members, or seven eighths of one record; more would only cost time.
_MOST_FOLDS = 4
# How much of a place's own course of the log variance is kept; the rest is the course common to all places.
_OWN_SHARES = (0.0, 0.5, 0.85)
# A level and six harmonics: a scale has no finer course that data could show.
_MOST_SPREAD_COEFFICIENTS = 13
# The usual rule of thumb for a regression.
_VALUES_PER_COEFFICIENT = 10
# A place keeps a mean for each time where the common shape misses it by this many times its sampling variance.
_CLEAR_MISFIT = 5.0


@dataclass(frozen=True, eq=False)
class Pooling:
    """The shapes in time of the mean and of the log variance."""

    mean: TimeBasis
    spread: TimeBasis
    own_share: float = 0.0

    @property
    def is_pooled(self) -> bool:
        """Whether a value's mean draws on other times."""
        return self.mean.columns is not None

    def leverage(self, members: Members) -> float:
        """The share of the variance by which a fitted mean is closer to its own members, and farther from new ones."""
        return self.mean.size(members.num_frames) / (len(members) * members.num_frames)


def no_pooling() -> Pooling:
    """Every value has its own mean and scale."""
    free = TimeBasis("each value's own", None)
    return Pooling(free, free, 1.0)


def choose_pooling(series: Tensor, neighbors: Tensor, times: np.ndarray, period: float | None) -> Pooling:
    """Choose the shapes by cross-validation on the series (n, frames, places) of some places.

    The mean is also judged on the differences from the `neighbors`' series: small beside the weather, a seasonal
    contrast between land and sea can be large beside the noise of a regression on neighbours.
    """
    series, contrasts = (_unit_variance(values) for values in (series, series - neighbors))
    periods = [period] if period is not None and times[-1] + 1 >= 0.97 * period else []
    if found := dominant_period(times, series.mean(dim=0).cpu().numpy()):
        periods += [found] * (not any(abs(found / known - 1) < 0.05 for known in periods))
    bases = [basis for basis in time_bases(times, periods) if len(series) > 1 or _suits_one_record(basis, len(times))]

    both = torch.cat([series, contrasts], dim=-1)
    mean = bases[simplest_adequate([_mean_losses(both, basis) for basis in bases])]
    squares = _unit_variance(series - _project(series.mean(dim=0), mean), centre=False).square()
    options = [(bases[0], 0.0)] + [(basis, share) for share in _OWN_SHARES for basis in bases[1:]]
    # Members centred on one mean are not independent, so cross-validation alone would allow too much.
    most = min((len(series) * len(times) - mean.size(len(times))) / _VALUES_PER_COEFFICIENT, _MOST_SPREAD_COEFFICIENTS)
    options = [
        (basis, share)
        for basis, share in options
        if basis.size(len(times)) <= (most if share else _MOST_SPREAD_COEFFICIENTS)
    ]
    spread = options[simplest_adequate([_spread_losses(squares, *option) for option in options])]
    return Pooling(mean, *spread)


def standardize(members: Members, pooling: Pooling, constant: np.ndarray) -> Standardization:
    """Estimate the mean and scale of every value; those that are `constant` (frames, places) get scale 0."""
    num_frames, leverage = members.num_frames, pooling.leverage(members)

    def moments(values: Tensor) -> Tensor:
        own = values.mean(dim=0)
        loc = _project(own, pooling.mean)
        squares = (values - loc).square().mean(dim=0) / (1 - leverage)
        if len(values) > 2 and 1 < pooling.mean.size(num_frames) < num_frames:
            between = values.var(dim=0)
            misfits = (own - loc).square().mean(dim=0) > _CLEAR_MISFIT * between.mean(dim=0) / len(values)
            loc, squares = own.where(misfits, loc), between.where(misfits, squares)
        return torch.stack([loc, squares, values[0]])

    loc, squares, first = members.by_place(moments)
    squares = np.where(constant, 0.0, squares)
    if pooling.spread.columns is None and pooling.own_share == 1.0:
        variance = _shrink_to_common(squares, len(members) - 1)
    else:
        level = squares.sum(axis=0) / (~constant).sum(axis=0).clip(min=1)
        ratios = np.divide(squares, level, out=np.ones_like(squares), where=~constant & (level > 0))
        course = _log_course(torch.from_numpy(ratios), pooling.spread, pooling.own_share).exp().numpy()
        variance = level * course * (ratios / course).mean(axis=0)
    loc = np.asarray(np.where(constant, first, loc))
    scale: np.ndarray = np.sqrt(variance) * ~constant
    if pooling.mean.size(num_frames) == pooling.spread.size(num_frames) == 1 and (constant == constant[0]).all():
        loc, scale = (loc, scale) if (constant & (loc != loc[0])).any() else (loc[:1], scale[:1])
    return Standardization(members.as_field(loc), members.as_field(scale))


def describe_pooling(pooling: Pooling) -> str:
    """The summary's line."""
    if pooling.own_share == 1.0:
        return "each value's own, the scales shrunk toward their common level"
    return f"mean {pooling.mean.name}; scale {pooling.spread.name}"


def _unit_variance(values: Tensor, *, centre: bool = True) -> Tensor:
    """Standardise each place's series, and leave out those that do not vary."""
    values = values - values.mean(dim=(0, 1)) if centre else values
    size = values.square().mean(dim=(0, 1)).sqrt()
    varies = size > 1e-12 * size.max()
    return values[..., varies] / size[varies]


def _suits_one_record(basis: TimeBasis, num_frames: int) -> bool:
    """In one record, a fine spline would take the weather for the mean."""
    size = basis.size(num_frames)
    return size == 1 or (size <= num_frames / 8 and (basis.period is not None or size <= 4))


def _project(values: Tensor, basis: TimeBasis, frames: Tensor | None = None) -> Tensor:
    """The least-squares fit of a basis to values (frames, places), from the given frames or from all."""
    if basis.columns is None:
        return values
    columns = torch.as_tensor(basis.columns, device=values.device)
    if frames is None:
        return columns @ (columns.T @ values)
    return columns @ (torch.linalg.pinv(columns[frames]) @ values[frames])


def _folds(values: Tensor) -> Iterator[tuple[Tensor, Tensor | None, Tensor, Tensor | slice]]:
    """The training mean and its frames, and the held-out values and their frames: by member, or by stretch of time."""
    num_members, num_frames = values.shape[:2]
    if num_members > 1:
        count, total = min(num_members, _MOST_FOLDS), values.sum(dim=0)
        for held_out in values.tensor_split(count):
            yield (total - held_out.sum(dim=0)) / (num_members - len(held_out)), None, held_out, slice(None)
    else:
        stretch = torch.arange(num_frames, device=values.device) * 2 * _MOST_FOLDS // num_frames
        for fold in stretch.unique():
            yield values[0], stretch != fold, values[:, stretch == fold], stretch == fold


def _mean_losses(values: Tensor, basis: TimeBasis) -> np.ndarray:
    """The Gaussian log loss of each held-out member or stretch, each place with its own variance."""
    squares = torch.cat(
        [
            (held_out - _project(training, basis, frames)[at]).square().mean(dim=1)
            for training, frames, held_out, at in _folds(values)
        ]
    )
    variance = squares.mean(dim=0) + 1e-12
    return (variance.log() + squares / variance).mean(dim=1).cpu().numpy() / 2


def _spread_losses(squares: Tensor, basis: TimeBasis, own_share: float) -> np.ndarray:
    """The Gaussian log loss of each held-out member or stretch, under this course of the variance."""
    losses = []
    for training, frames, held_out, at in _folds(squares):
        course = _log_course(training / training.mean(dim=0).clamp(min=1e-12), basis, own_share, frames)[at]
        losses.append((course + held_out / course.exp()).mean(dim=(1, 2)))
    return torch.cat(losses).cpu().numpy() / 2


def _log_course(ratios: Tensor, basis: TimeBasis, own_share: float, frames: Tensor | None = None) -> Tensor:
    """The log of the variance in time, from squared anomalies (frames, places) with mean 1."""

    def gamma_regression(ratios: Tensor, start: Tensor) -> Tensor:
        course = start
        for _ in range(6):
            # Fisher scoring; a bounded step keeps one outlier from throwing it far.
            course = course + _project(ratios * torch.exp(-course) - 1, basis, frames).clamp(-1.0, 1.0)
        return _project(course, basis)

    common = ratios.mean(dim=1, keepdim=True)
    common = gamma_regression(common, torch.zeros_like(common))
    return common if own_share == 0 else common.lerp(gamma_regression(ratios, common), own_share)


def _shrink_to_common(variance: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    """Empirical Bayes on the log scale: keep the share of the differences that is not sampling noise."""
    varies = variance > 0
    logs = np.log(variance[varies])
    share = np.clip(1 - polygamma(1, degrees_of_freedom / 2) / max(logs.var(), 1e-12), 0.0, 1.0)
    shrunk = np.exp(logs.mean() + share * (logs - logs.mean()))
    result = np.zeros_like(variance)
    result[varies] = shrunk * (variance[varies] / shrunk).mean()
    return result
