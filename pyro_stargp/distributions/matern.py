"""A Gaussian-process prior that needs no training data."""

from functools import reduce
from numbers import Real

import torch
from torch import Tensor

from ..autoregression import checks
from ..autoregression.matern import MaternAutoregression
from ..autoregression.transform import AutoregressiveTransform
from ..geometry import Structure
from .transport_map import TransportMap

# Beyond this the process is as good as analytic, and its neighbours' covariance is singular in float64.
_MOST_SMOOTHNESS = 10


class MaternMap(TransportMap):
    """A Matérn process with mean 0, under the Vecchia approximation: each value is kriged from its conditioning set.

        cov(y, y') = variance · M(r) + nugget · [the same value],    r² = |s − s'|² / space² + (t − t')² / time²

    M(r) is exp(−r) for `nu=0.5` and (1 + √3 r) exp(−√3 r) for `nu=1.5`, as in GPyTorch and scikit-learn. The
    coordinates are those that were passed to `build_structure`, whose `scales` decide only the order and the
    neighbours. The cost is linear in the number of values. The four parameters may be tensors: they broadcast to the
    `batch_shape`, densities and draws are differentiable in them, and draws have their dtype, or else float64.

    Args:
        structure: The order and the conditioning sets, with coordinates.
        variance: The variance of the smooth part.
        space: The range in space.
        time: The range in time; needed if the field has several times.
        nugget: The variance of independent noise on each value.
        nu: The smoothness, a number. Any but 0.5, 1.5 and 2.5 is computed on the CPU, and more slowly.
        backend: The engine: "simd" (CPU), "torch" (any device), or "auto" for the faster one.
        validate_args: Whether to check the parameters and values, as in torch.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.rand(50, 2), num_neighbors=10)
        >>> field = sg.MaternMap(structure, variance=2.0, space=torch.tensor([0.1, 0.3]), nugget=0.01)
        >>> field.sample((4,)).shape
        torch.Size([4, 2, 50])
    """

    def __init__(
        self,
        structure: Structure,
        variance: float | Tensor = 1.0,
        space: float | Tensor = 1.0,
        time: float | Tensor | None = None,
        nugget: float | Tensor = 0.0,
        nu: float = 1.5,
        *,
        backend: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        checks.check_structure(structure)
        checks.check_engine(backend)
        if structure.space is None:
            raise ValueError("This structure has no coordinates; make it with build_structure, or pass space= to it.")
        if time is None and structure.time is not None and structure.time.min() < structure.time.max():
            raise ValueError("The field has several times; pass time=, the range in time.")
        if not isinstance(nu, Real) or not 0 < nu <= _MOST_SMOOTHNESS:
            raise ValueError(f"nu is {nu!r}; pass a number above 0 and up to {_MOST_SMOOTHNESS}, such as 1.5.")
        given = {"variance": variance, "space": space, "time": 1.0 if time is None else time, "nugget": nugget}
        parameters, prototype = _as_tensors(given, self._validate_args if validate_args is None else validate_args)
        autoregression = MaternAutoregression(structure, parameters, float(nu), prototype, backend)
        triangular = AutoregressiveTransform.over_training_window(autoregression)
        self._assemble(triangular, None, None, torch.Size(), validate_args)


def _as_tensors(given: dict[str, float | Tensor], validate: bool) -> tuple[tuple[Tensor, ...], Tensor]:
    """The parameters on one device, and a scalar with that device and the dtype of draws."""
    tensors = [value for value in given.values() if isinstance(value, Tensor) and value.is_floating_point()]
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in tensors] or [torch.float64])
    device = next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))
    parameters = {name: checks.as_values(value, name) for name, value in given.items()}  # type: ignore[arg-type]
    try:
        torch.broadcast_tensors(*parameters.values())
    except RuntimeError:
        shapes = {name: tuple(value.shape) for name, value in parameters.items()}
        raise ValueError(f"The parameters' shapes {shapes} do not broadcast; give them one shape.") from None
    for name, value in parameters.items() if validate else ():
        checks.check_finite(value, name, "pass a finite number")
        if (value < 0 if name == "nugget" else value <= 0).any():
            raise ValueError(f"{name} is {value.min().item():g}; pass a positive number.")
    return tuple(value.to(device) for value in parameters.values()), torch.zeros((), dtype=dtype, device=device)
