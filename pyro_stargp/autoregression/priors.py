"""From θ to the prior of each regression."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..regression import Prior

# A kernel constant this large acts as a flat prior on the intercept, to six digits.
FLAT_INTERCEPT = 1e6
# With less noise beside the kernel, rows that repeat would leave float64 too few digits to factor them.
_LOG_LEAST_NOISE_SHARE = math.log(1e-7)


@dataclass(frozen=True, eq=False)
class Variant:
    """What a model adds to θ. The defaults are the published method.

    The linear kernel is multiplied by `exp(linear1 + linear2 log l)`. The noise variance has a prior standard deviation
    of `noise_spread` times its mean. `intercept` is the intercept's prior variance, in units of the noise variance.
    With `level_off`, prior variances stop growing at 1, the variance of a standardised field, and the noise stays
    large enough beside the kernel for rows that repeat to be factored.

    A calibrated predictive has `tail_degrees` degrees of freedom in place of 2α', and its scale times `inflation`.
    """

    linear1: float | Tensor = 0.0
    linear2: float | Tensor = 0.0
    noise_spread: float | Tensor = 4.0
    intercept: float | Tensor = 0.0
    flat_intercept: bool = False
    level_off: bool = False
    tail_degrees: float | None = None
    inflation: float = 1.0

    @property
    def prior_shape(self) -> float | Tensor:
        """α = 2 + 1/g², the shape of the noise variance's inverse-gamma prior."""
        return 2 + 1 / self.noise_spread**2

    def num_contrasts(self, num_rows: int) -> int:
        """The rows that inform the noise variance: a flat intercept uses one up."""
        return num_rows - self.flat_intercept

    def posterior_shape(self, num_rows: int) -> float | Tensor:
        """α' = α + n/2."""
        return self.prior_shape + self.num_contrasts(num_rows) / 2

    def degrees_of_freedom(self, num_rows: int) -> float:
        """Those of the predictive Student-t."""
        return self.tail_degrees or 2 * float(self.posterior_shape(num_rows))


def regression_prior(
    theta: Tensor, variant: Variant, *, log_spacing: Tensor, has_inputs: Tensor, weights: Tensor | None, num_rows: int
) -> Prior:
    """The priors of regressions with the given spacings, for one θ of shape (6,)."""
    d1, d2, sigma1, sigma2, q, gamma = theta.unbind()
    log_noise = d1 + d2.exp() * log_spacing
    log_nonlinear = sigma1 + sigma2.exp() * log_spacing
    log_linear = variant.linear1 + variant.linear2 * log_spacing
    if variant.level_off:
        log_nonlinear = _level_off(log_nonlinear)
        log_noise = _level_off(log_noise).logaddexp(log_linear.logaddexp(log_nonlinear) + _LOG_LEAST_NOISE_SHARE)

    def everywhere(value: float | Tensor) -> Tensor:
        return (theta.new_zeros(()) + value).expand(log_spacing.shape)

    return Prior(
        linear=has_inputs * torch.exp(log_linear - log_noise),
        nonlinear=has_inputs * torch.exp(log_nonlinear - log_noise),
        constant=everywhere(FLAT_INTERCEPT if variant.flat_intercept else variant.intercept),
        decay=everywhere(q.exp() / 2),
        length=everywhere(gamma.exp()),
        # The predictive's squared scale is proportional to 1/shape. Evidence is only asked for before calibration.
        shape=everywhere(variant.posterior_shape(num_rows) / variant.inflation**2),
        rate=(variant.prior_shape - 1) * log_noise.exp(),
        weights=weights,
    )


def gaussian_prior(weights: Tensor, variance: Tensor) -> Prior:
    """The prior that leaves nothing to learn: without training rows, it predicts N(weights·x, variance)."""
    zero, one = variance.new_zeros(()).expand_as(variance), variance.new_ones(()).expand_as(variance)
    return Prior(
        linear=zero, nonlinear=zero, constant=zero, decay=zero, length=one, shape=one, rate=variance, weights=weights
    )


def evidence_normalizer(prior: Prior, variant: Variant, num_rows: int) -> Tensor:
    """What the engines leave out of each evidence term: α log β + lgamma(α') − lgamma(α) − (n/2) log 2π."""
    shape = prior.rate.new_zeros(()) + variant.prior_shape
    half_rows = variant.num_contrasts(num_rows) / 2
    return shape * prior.rate.log() + (shape + half_rows).lgamma() - shape.lgamma() - half_rows * math.log(2 * math.pi)


def _level_off(log_variance: Tensor) -> Tensor:
    """A smooth min(log variance, 0)."""
    return -softplus(-log_variance, beta=4)
