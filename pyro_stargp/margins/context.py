"""What is known at each time step beside the field itself: the date, covariates and predictors."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

# Steps longer than this many usual ones are jumps. Calendar months differ by a tenth.
_JUMP = 1.25


@dataclass(frozen=True, eq=False)
class Calendar:
    """Where each time step lies in the record, in the year and in the day.

    Args:
        steps: (T,) the time since the first training time, in time steps.
        year: (T,) the share of its year that has passed, or of another long cycle; None where there is none.
        day: (T,) the share of its day that has passed; None for daily and longer steps.
        steps_in_year: The length of the year, by which `year` goes on past the last time.
        steps_in_day: The same for the day.
    """

    steps: np.ndarray
    year: np.ndarray | None = None
    day: np.ndarray | None = None
    steps_in_year: float | None = None
    steps_in_day: float | None = None

    @classmethod
    def counting(cls, steps: np.ndarray, period: float | None) -> "Calendar":
        """The calendar of times without dates, whose one cycle lasts `period` steps."""
        return cls(steps, None if period is None else steps / period % 1, steps_in_year=period)

    def __len__(self) -> int:
        return len(self.steps)

    def window(self, start: int, stop: int) -> "Calendar":
        """Time steps `start` to `stop`, going on in whole steps past the last."""
        index = np.arange(start, stop)
        inside = np.minimum(index, len(self) - 1)
        beyond = index - inside

        def phase(values: np.ndarray | None, length: float | None) -> np.ndarray | None:
            return None if values is None else (values[inside] + beyond / (length or np.inf)) % 1

        year, day = phase(self.year, self.steps_in_year), phase(self.day, self.steps_in_day)
        return replace(self, steps=self.steps[inside] + beyond, year=year, day=day)

    def opens(self, start: int, stop: int) -> np.ndarray:
        """Which of those time steps have no past: the first, and each one after a jump."""
        steps = self.window(max(start - 1, 0), stop).steps
        return np.diff(steps, prepend=[-np.inf] * (start == 0)) > _JUMP


@dataclass(frozen=True, eq=False)
class Context:
    """What a field is given. It is used and not modelled, and a distribution is differentiable in it.

    Where [`fit`][pyro_stargp.fit] or `with_given` gets a bare tensor, that is `Context(covariates=tensor)`.

    Args:
        covariates: `(..., times, k)` series, such as global warming, on which the margins depend. In `fit`, a leading
            axis counts the replicates; elsewhere leading axes join the batch.
        predictors: `(..., times, g)` values, such as those of a coarse field, that enter the regressions.
        seen_by: For `fit`: `(*places, k)` the columns of `predictors` that each place sees, the most relevant first,
            padded with −1. By default every place sees all of them.
        calendar: The season and hour of each time. By default times count on from the first training time.
        baselines: For `fit`: `(*places,)`, or `(*places, variables)`, the column of `predictors` that holds a first
            guess of each value in its own units, or −1. A variable without bounds is modelled as its departure from it.
    """

    covariates: Tensor | None = None
    predictors: Tensor | None = None
    seen_by: np.ndarray | None = None
    calendar: Calendar | None = None
    baselines: np.ndarray | None = None

    @property
    def tensors(self) -> dict[str, Tensor]:
        """The covariates and the predictors, as far as they are there."""
        named = {"covariates": self.covariates, "predictors": self.predictors}
        return {name: tensor for name, tensor in named.items() if tensor is not None}

    @property
    def batch_shape(self) -> torch.Size:
        """The shape to which their leading axes broadcast."""
        return torch.Size(np.broadcast_shapes(*(tensor.shape[:-2] for tensor in self.tensors.values())))

    def window(self, start: int, stop: int) -> "Context":
        """Time steps `start` to `stop`. Only the calendar can go on past its end."""
        for name, tensor in self.tensors.items():
            if stop > tensor.shape[-2]:
                raise ValueError(
                    f"The {name} cover {tensor.shape[-2]:,} time steps and {stop:,} are needed; "
                    "pass longer ones with given= (with_given for a distribution)."
                )
        parts = {name: tensor[..., start:stop, :] for name, tensor in self.tensors.items()}
        return replace(self, calendar=self.calendar and self.calendar.window(start, stop), **parts)  # type: ignore[arg-type]
