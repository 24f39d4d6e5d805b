"""The one rule for choosing between two models."""

from collections.abc import Sequence

import numpy as np


def prefers(simple: np.ndarray, rich: np.ndarray) -> bool:
    """Whether held-out data prefer the richer model by more than the standard error of the paired difference.

    With one unit there is no standard error, and the simpler model stays. A model whose loss is not finite on some
    unit has failed, and loses to one that has not.

    Args:
        simple: The simpler model's held-out loss on each independent unit, such as a member or a stretch of time.
        rich: The richer model's loss on the same units.

    Example:
        >>> prefers(np.array([3.0, 5.0, 4.0]), np.array([2.8, 4.9, 3.7]))
        True
        >>> prefers(np.array([3.0, 5.0, 4.0]), np.array([2.0, 5.5, 4.1]))
        False
    """
    simple, rich = np.asarray(simple, dtype=float), np.asarray(rich, dtype=float)
    if simple.ndim != 1 or simple.shape != rich.shape:
        raise ValueError(f"the losses have shapes {simple.shape} and {rich.shape}; pass one loss a unit for each model")
    if not np.isfinite(rich).all():
        return False
    if not np.isfinite(simple).all():
        return True
    gains = simple - rich
    return len(gains) > 1 and bool(gains.mean() > gains.std(ddof=1) / np.sqrt(len(gains)))


def simplest_adequate(losses: Sequence[np.ndarray]) -> int:
    """The index of the first model, in order of simplicity, over which the best of all is not preferred."""
    best = losses[int(np.nan_to_num([np.mean(loss) for loss in losses], nan=np.inf).argmin())]
    return next(index for index, loss in enumerate(losses) if not prefers(loss, best))
