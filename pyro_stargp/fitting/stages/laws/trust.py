"""How much of the signal that few rows show is real.

Beside inputs as persistent as the weather, and nearly as many as the rows, chance alone looks like twice itself. Only
long stretches that were held out can tell.
"""

from dataclasses import replace

import numpy as np

from ..task import Task
from .heads import Regression

# The shares that are tried, and the stretches that are held out in turn.
_SHARES, _FOLDS = (0.0, 1 / 16, 1 / 4, 1.0), 4


def trusted_share(task: Task, regression: Regression, groups: np.ndarray) -> float:
    """The share of its signal with which the sample's least-squares regression predicts held-out stretches best."""
    bands, num_rows = task.bands[task.sample], len(task.rows)
    folds = np.arange(num_rows) * _FOLDS // num_rows
    predictions = np.zeros((len(_SHARES), *regression.target.shape))
    for fold in range(_FOLDS):
        equations = replace(regression, weight=regression.weight * (folds != fold)).equations()
        signal = equations.signal(bands, groups)[bands]
        fitted = np.array([regression.predict(regression.start + equations.step(share * signal)) for share in _SHARES])
        predictions = np.where(folds == fold, fitted, predictions)
    return _SHARES[int(np.argmin([task.shares @ regression.losses(own).sum(axis=1) for own in predictions]))]
