"""A margin on the vector engine: for float64 tensors (B, T, sites) on a CPU, without gradients."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._threads import run_in_pieces
from ..regression.simd.pointers import aligned, as_vectors, plain
from ..regression.simd.target import WIDTH
from . import kernels
from .basis import Conditions
from .margin import Margin

# Values in a thread's piece: about a millisecond of work.
_PIECE_VALUES = 2**17

_TABLES: WeakKeyDictionary[Margin, tuple[kernels.Settings, kernels.Counts, np.ndarray]] = WeakKeyDictionary()


def to_data(margin: Margin, u: Tensor, kinds: Tensor | None, conditions: Conditions) -> Tensor:
    """As `Margin.to_data`."""
    columns = _columns(margin, conditions)
    shape = _shape(margin, u, columns)
    y = np.empty(shape)
    _run(
        kernels.to_data, margin, columns, _array(u, shape), None if kinds is None else _array(kinds, shape, np.int8), y
    )
    return torch.from_numpy(y)


def standardize(margin: Margin, y: Tensor, conditions: Conditions) -> tuple[Tensor, Tensor | None, Tensor]:
    """As `Margin.standardize`."""
    columns = _columns(margin, conditions)
    shape = _shape(margin, y, columns)
    u, log_stretch, kinds = np.empty(shape), np.empty(shape), np.empty(shape, np.int8) if margin.has_atom else None
    _run(kernels.standardize, margin, columns, _array(y, shape), kinds, u, log_stretch)
    return torch.from_numpy(u), None if kinds is None else torch.from_numpy(kinds), torch.from_numpy(log_stretch)


def _run(kernel: Callable, margin: Margin, columns: np.ndarray, *arrays: np.ndarray | None) -> None:
    """Call a kernel on a few series at a time. None stands for kinds that are not there."""
    if margin not in _TABLES:
        _TABLES[margin] = _settings(margin), *_table(margin)
    settings, counts, table = _TABLES[margin]
    assert arrays[0] is not None
    count, length, num_sites = arrays[0].shape
    if columns.shape[-1] != sum(counts):
        raise ValueError("The margins' coefficients do not match their basis; the model is damaged, so fit it again.")

    def run_series(start: int, stop: int) -> None:
        own = (columns if len(columns) == 1 else columns[start:stop]).reshape(-1, columns.shape[-1])
        rows = (np.empty((0, 0), np.int8) if a is None else a[start:stop].reshape(-1, num_sites) for a in arrays)
        scratch = aligned(2, len(table))
        scratch[:] = 0.0
        kernel(settings, counts, table, own, *rows, scratch, np.empty(counts.nodes, np.int64))

    if length and num_sites:
        run_in_pieces(run_series, count, max(_PIECE_VALUES // (length * num_sites), 1))


def _shape(margin: Margin, values: Tensor, columns: np.ndarray) -> tuple[int, ...]:
    return np.broadcast_shapes(values.shape, (*columns.shape[:2], margin.mean.coefficients.shape[1]))


def _array(values: Tensor, shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    return plain(values.detach().expand(shape).numpy(), dtype)


def _columns(margin: Margin, conditions: Conditions) -> np.ndarray:
    """(B or 1, T, columns): the mean's basis, the log scale's, its widening, and the nodes' weights."""
    parts = [margin.mean.basis(conditions), margin.log_scale.basis(conditions, extrapolate=False)]
    parts += [(margin.widening * conditions.excess).log1p() / 2] if margin.widening else []
    parts += [] if margin.shape is None else [margin.shape.nodes(conditions)]
    count = np.broadcast_shapes(*(part.shape[:1] for part in parts))
    return torch.cat([part.detach().expand(*count, -1, -1) for part in parts], dim=-1).numpy()


def _table(margin: Margin) -> tuple[kernels.Counts, np.ndarray]:
    """The coefficients (groups of sites, rows, WIDTH). The last site fills up its group."""
    mean, log_scale, shape = margin.mean.coefficients, margin.log_scale.coefficients, margin.shape
    num_sites = mean.shape[1]
    parts = [mean, log_scale, *[np.ones((1, 1))] * bool(margin.widening)]
    if shape is not None:
        parts += list(kernels.with_straight_ends(shape.coefficients).swapaxes(1, 2))
    rows = np.vstack([np.broadcast_to(part, (len(part), num_sites)) for part in parts])
    groups = np.pad(rows, ((0, 0), (0, -num_sites % WIDTH)), mode="edge").reshape(len(rows), -1, WIDTH)
    num_nodes = 0 if shape is None else len(shape.coefficients)
    counts = kernels.Counts(len(mean), len(log_scale) + bool(margin.widening), num_nodes)
    if len(rows) != counts.mean + counts.log_scale + num_nodes * kernels.KNOTS:
        raise ValueError("The margins' shapes are on another grid; the model is damaged, so fit it again.")
    return counts, as_vectors(groups.swapaxes(0, 1))


def _settings(margin: Margin) -> kernels.Settings:
    link, limits = margin.link, margin.link.limits
    bounds = -math.inf if limits.lower is None else limits.lower, math.inf if limits.upper is None else limits.upper
    atoms = (math.nan if atom is None else atom for atom in limits.atoms)
    reins = (0.0, 0.0) if margin.shape is None else margin.shape.reins
    return kernels.Settings._make(
        map(float, (*bounds, *atoms, limits.scale, link.width, link.power, link.least, *reins))
    )
