"""A quick Gaussian autoregression for completing data on fixed places: one linear regression a place, for all times."""

import numpy as np
from scipy import fft

from ...geometry import maximin_order, nearest_earlier
from ...hidden.gaussian import SparseGaussian

# A dozen places now and a step ago screen off the rest; each weight needs several rows, and gains little past eighty.
_MOST_INPUTS, _ROWS_PER_INPUT, _MOST_ROWS = 24, 6, 2048
# 2 MB of gathered rows stay in a CPU's cache.
_GATHERED_VALUES = 2**18


class PlaceRegressions:
    """Regress each place on nearby places that precede it in maximin order, now and one time step earlier.

    Args:
        coordinates: (S, d), all places.
        modelled: The indices of the places to model.
        num_times: T. Tables have T S rows, time varying slowest.
        num_members: The tables' number of columns.
    """

    def __init__(self, coordinates: np.ndarray, modelled: np.ndarray, num_times: int, num_members: int) -> None:
        budget = min(_MOST_INPUTS, max(3, (num_times - 1) * num_members // _ROWS_PER_INPUT))
        self.places = modelled[maximin_order(coordinates[modelled])]
        positions, _ = nearest_earlier(coordinates[self.places], 2 * budget // 3)
        self.now = np.where(positions >= 0, self.places[positions], -1)
        # The same stencil in the frame before lets a coarse place follow the large-scale weather.
        self.before = np.column_stack([self.places, self.now])[:, : budget - self.now.shape[1]]
        self.shape = num_times, len(coordinates), num_members

    def draw(self, table: np.ndarray, rng: np.random.Generator) -> SparseGaussian:
        """Draw the weights and the noise from their posterior given a complete table."""
        values = table.reshape(self.shape)
        mean = _smooth_mean(values)
        gram, rows = self._gram(values - mean[..., None], rng)

        # The first frame has no past: its regression leaves those inputs out.
        spatial = np.r_[: self.now.shape[1], -1]
        first_weights, first_sd = _posterior_draw(gram[:, spatial[:, None], spatial], rows, rng)
        weights, sd = _posterior_draw(gram, rows, rng)

        num_times, num_places, _ = self.shape
        starts = num_places * np.arange(num_times)[:, None, None]
        stencil = np.column_stack([self.now, self.before - num_places])
        inputs = np.where(np.column_stack([self.now, self.before]) >= 0, stencil + starts, -1)
        all_weights, all_sd = np.tile(weights, (num_times, 1)), np.tile(sd, num_times)
        all_weights[: len(sd), : self.now.shape[1]], all_sd[: len(sd)] = first_weights, first_sd
        targets = (starts[:, 0] + self.places).ravel()
        return SparseGaussian.from_weights(targets, inputs.reshape(len(targets), -1), all_weights, all_sd, mean.ravel())

    def _gram(self, anomalies: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """Return each place's sums of products of (inputs, target), and the number of rows summed."""
        num_times, num_places, num_members = self.shape
        rows = np.arange((num_times - 1) * num_members)
        if len(rows) > _MOST_ROWS:
            rows = np.sort(rng.choice(rows, _MOST_ROWS, replace=False))
        times, members = np.divmod(rows, num_members)
        # One series a place now, one a place before, and zeros, which the index −1 reads.
        series = np.zeros((2 * num_places + 1, len(rows)))
        series[:num_places], series[num_places:-1] = anomalies[times + 1, :, members].T, anomalies[times, :, members].T
        index = np.column_stack([self.now, np.where(self.before >= 0, self.before + num_places, -1), self.places])
        gram = np.empty((*index.shape, index.shape[1]))
        piece = max(1, _GATHERED_VALUES // (index.shape[1] * len(rows)))
        for start in range(0, len(index), piece):
            gathered = series[index[start : start + piece]]
            gram[start : start + piece] = gathered @ gathered.swapaxes(1, 2)
        return gram, len(rows)


def _smooth_mean(values: np.ndarray) -> np.ndarray:
    """Each place's mean, plus the cosine waves in time that the members share beyond chance (a Wiener filter)."""
    num_members = values.shape[-1]
    waves = fft.dct(values.mean(-1), axis=0, norm="ortho")
    gain = np.zeros(len(waves))
    if num_members > 1:
        some = fft.dct(values[:, :: 1 + values.shape[1] // 100], axis=0, norm="ortho")
        power, noise = np.square(some.mean(-1)).sum(1), some.var(-1, ddof=1).sum(1) / num_members
        gain = np.maximum(1 - 3 * noise / np.maximum(power, np.finfo(float).tiny), 0)
    gain[0] = 1
    return fft.idct(gain[:, None] * waves, axis=0, norm="ortho")


def _posterior_draw(gram: np.ndarray, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """With L Lᵀ the Gram matrix, target last: sd² = L_yy² / χ², and weights = L_xx⁻ᵀ (L_yx + sd N(0, I))."""
    count, size = gram.shape[:2]
    diagonal = np.einsum("pii->pi", gram)
    # The ridge keeps collinear inputs solvable; an absent input gets a unit entry, and its weight is never read.
    ridge = np.where(diagonal > 0, 1e-9 * diagonal, 1.0)
    root = np.linalg.cholesky(gram + ridge[:, :, None] * np.eye(size))
    sd = root[:, -1, -1] / np.sqrt(rng.chisquare(rows - (diagonal[:, :-1] > 0).sum(1)))
    right = root[:, -1, :-1] + sd[:, None] * rng.standard_normal((count, size - 1))
    return np.linalg.solve(root[:, :-1, :-1].swapaxes(1, 2), right[..., None])[..., 0], sd
