"""Turns a Pyro run into ArviZ data.

The model is run once for each draw, because Pyro's vectorised ``Predictive`` confuses the axes of a field with plates.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
import xarray as xr
from pyro import poutine
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import sum_rightmost
from pyro.infer import MCMC, SVI, config_enumerate, infer_discrete
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from .._progress import progress_bar
from .._warn import warn
from ..distributions.integrated import IntegratedTransportMap
from ..distributions.subsampling import PointTerms
from ..distributions.transport_map import TransportMap

Site = Mapping[str, Any]
Groups = dict[str, dict[str, np.ndarray]]


def to_arviz(
    run: MCMC | SVI,
    *args: Any,
    num_draws: int | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    """Return the posterior, posterior predictive, log likelihood and observed data of a finished Pyro run.

    The log likelihood has one entry for each member: for an `IntegratedTransportMap`, log p(member | the others, θ),
    which is what ``arviz.loo`` needs. The result is an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x.
    Discrete sites that the run summed out are drawn from their posterior, and the log likelihood is given them.

    Args:
        run: An ``MCMC`` that has run, or an ``SVI`` whose guide is trained.
        *args: The model's arguments, as given to ``run.run`` or ``run.step``.
        num_draws: Draws for each chain. By default all of an MCMC run (fewer thins it evenly), and 500 for SVI.
        dims: Names of the axes of each site. By default plates name their axes, and replicates are "member".
        coords: Labels along the named axes.
        **kwargs: The model's keyword arguments.

    Example:
        >>> import pyro, pyro.distributions as dist, torch
        >>> import pyro_stargp as sg
        >>> def model(y):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     with pyro.plate("member", len(y)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), 10, disable_progbar=True)
        >>> mcmc.run(torch.zeros(3))
        >>> sg.to_arviz(mcmc, torch.zeros(3)).log_likelihood["y"].dims
        ('chain', 'draw', 'member')
    """
    if num_draws is not None and num_draws < 1:
        raise ValueError(f"num_draws must be at least 1, not {num_draws}.")
    if isinstance(run, MCMC):
        model = getattr(run.kernel, "model", None)
        shape, draws, stats = _read_mcmc(run, num_draws)
    elif isinstance(run, SVI):
        model, shape, stats = run.model, (1, num_draws or 500), {}
        draws = (poutine.trace(run.guide).get_trace(*args, **kwargs) for _ in range(shape[1]))
    else:
        raise ValueError(f"to_arviz takes a pyro.infer.MCMC or a pyro.infer.SVI, not a {type(run).__name__}.")
    if model is None:
        raise ValueError("This MCMC kernel has only a potential function; build it from a Pyro model.")

    record = _Record()
    with torch.no_grad(), progress_bar("Evaluating draws", shape[0] * shape[1]) as bar:
        for draw in draws:
            trace = poutine.trace(poutine.replay(model, draw)).get_trace(*args, **kwargs)
            sites = _sample_sites(trace)
            missing = [site for site in sites if not site["is_observed"] and site["name"] not in draw]
            if missing and all(_was_summed_out(site, run) for site in missing):
                draw = _with_discrete_sites(model, trace, draw, args, kwargs)
                sites = _sample_sites(poutine.trace(poutine.replay(model, draw)).get_trace(*args, **kwargs))
            for site in sites:
                record.add(site, is_drawn=site["name"] in draw)
            bar.update()
    groups = record.groups(shape) | ({"sample_stats": stats} if stats else {})
    return _assemble(groups, record.named_axes(dims or {}), dict(coords or {}))


def _sample_sites(trace: Trace) -> list[Site]:
    return [site for site in trace.nodes.values() if site["type"] == "sample" and not site_is_subsample(site)]


def _was_summed_out(site: Site, run: MCMC | SVI) -> bool:
    """MCMC enumerates every discrete site, and SVI those that are marked."""
    return site["fn"].has_enumerate_support and (isinstance(run, MCMC) or "enumerate" in site["infer"])


def _with_discrete_sites(model: Any, trace: Trace, draw: Trace, args: Any, kwargs: Any) -> Trace:
    """A trace with the draw's values, and the other latent sites from their posterior given those."""
    sites = _sample_sites(trace)
    nesting = max((-frame.dim for site in sites for frame in site["cond_indep_stack"] if frame.vectorized), default=0)
    given = {site["name"]: site["value"] for site in sites if site["name"] in draw}
    inferred = infer_discrete(config_enumerate(poutine.condition(model, given)), first_available_dim=-1 - nesting)
    completed = poutine.trace(inferred).get_trace(*args, **kwargs)
    return _as_trace({s["name"]: completed.nodes[s["name"]]["value"] for s in sites if not s["is_observed"]})


def _as_trace(values: Mapping[str, Tensor]) -> Trace:
    trace = Trace()
    for name, value in values.items():
        trace.add_node(name, type="sample", value=value, is_observed=False, infer={})
    return trace


def _read_mcmc(mcmc: MCMC, num_draws: int | None) -> tuple[tuple[int, int], Iterator[Trace], dict[str, np.ndarray]]:
    """Return (chains, draws), each draw in turn, and the sampler's statistics."""
    if mcmc._samples is None:
        raise ValueError("This MCMC has no samples yet; call its run method first.")
    if (num_draws or 0) > mcmc.num_samples:
        raise ValueError(f"num_draws is {num_draws}, but each chain has {mcmc.num_samples}; ask for at most that.")
    samples = mcmc.get_samples(group_by_chain=True)
    kept = np.linspace(0, mcmc.num_samples - 1, num_draws or mcmc.num_samples).round().astype(int)

    def as_trace(chain: int, draw: int) -> Trace:
        return _as_trace({name: values[chain, draw] for name, values in samples.items()})

    divergences = [chain["divergences"] for chain in mcmc._diagnostics if "divergences" in chain]
    stats = {"diverging": np.stack([np.isin(kept, chain) for chain in divergences])} if divergences else {}
    return (mcmc.num_chains, len(kept)), (as_trace(c, d) for c in range(mcmc.num_chains) for d in kept), stats


class _Record:
    """Collects, draw after draw, what each sample site adds to the ArviZ groups."""

    def __init__(self) -> None:
        self.draws: dict[str, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        self.observed: dict[str, np.ndarray] = {}
        self.moving: set[str] = set()  # Observed sites whose value depends on the parameters.
        self.axes: dict[str, list[str]] = {}

    def add(self, site: Site, *, is_drawn: bool) -> None:
        if isinstance(site["fn"], PointTerms):  # The members are judged on all points, whichever were subsampled.
            plates = tuple(frame for frame in site["cond_indep_stack"] if frame.dim != -1)
            site = {**site, "fn": site["fn"].joint, "cond_indep_stack": plates}
        name, fn, value = site["name"], site["fn"], site["value"]
        if any(frame.full_size not in (None, frame.size) for frame in site["cond_indep_stack"]):
            raise ValueError(f"Site {name!r} is subsampled; pass arguments with which the model uses all the data.")
        if isinstance(fn, dist.Unit):  # pyro.factor
            return
        if not site["is_observed"] and not is_drawn:
            raise ValueError(f"The run has no draws of the latent site {name!r}; it must sample and save every one.")
        if not site["is_observed"] or _is_deterministic(fn):
            self.draws["posterior"][name].append(_to_numpy(value))
        else:
            self._add_observation(site)
        self.axes.setdefault(name, _default_axes(site))

    def _add_observation(self, site: Site) -> None:
        name, fn, value = site["name"], site["fn"], site["value"]
        log_likelihood = _member_log_prob(fn if site["mask"] is None else fn.mask(site["mask"]), value)
        self.draws["log_likelihood"][name].append(_to_numpy(log_likelihood))
        data = _to_numpy(value)
        if not np.array_equal(self.observed.setdefault(name, data), data, equal_nan=True):
            self.moving.add(name)
        # Members observed without a plate share one distribution, yet each needs its own draw.
        batch_shape = torch.broadcast_shapes(fn.batch_shape, value.shape[: value.dim() - len(fn.event_shape)])
        self.draws["posterior_predictive"][name].append(_to_numpy(fn.expand(batch_shape).sample()))

    def groups(self, shape: tuple[int, int]) -> Groups:
        for name in sorted(self.moving):
            warn(
                f"The value observed at {name!r} depends on the parameters, so it has no observed data or posterior "
                "predictive, and its log likelihood lacks any Jacobian. Observe the data themselves through a "
                "TransformedDistribution."
            )
            del self.observed[name], self.draws["posterior_predictive"][name]
        groups = {
            group: {name: np.stack(draws).reshape(shape + draws[0].shape) for name, draws in sites.items()}
            for group, sites in self.draws.items()
        }
        return {group: sites for group, sites in (groups | {"observed_data": self.observed}).items() if sites}

    def named_axes(self, dims: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
        for name, axes in dims.items():
            if name not in self.axes:
                raise ValueError(f"dims names {name!r}, but the model's sites are {', '.join(self.axes)}.")
            if len(axes) != len(self.axes[name]):
                raise ValueError(f"dims gives {name!r} {len(axes)} names; give one for each of {self.axes[name]}.")
        return self.axes | {name: list(axes) for name, axes in dims.items()}


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _is_deterministic(fn: Distribution) -> bool:
    """Both ``pyro.deterministic`` and the reparameterizers leave a point mass behind, most often a masked one."""
    return isinstance(fn.base_dist if isinstance(fn, MaskedDistribution) else fn, dist.Delta)


def _inner_map(fn: Distribution | None) -> IntegratedTransportMap | TransportMap | None:
    """The map beneath any masks, transforms and reinterpreted axes."""
    while fn is not None and not isinstance(fn, IntegratedTransportMap | TransportMap):
        fn = getattr(fn, "base_dist", None)
    return fn


def _member_log_prob(fn: Distribution, value: Tensor) -> Tensor:
    """Return log p(member | the other members), whose axes are the leading axes of the value."""
    inner = _inner_map(fn)
    if isinstance(fn, IntegratedTransportMap):
        return fn.leave_one_out_log_prob(value)
    if inner is None or inner is fn:
        return fn.log_prob(value)
    if isinstance(fn, MaskedDistribution):
        mask = torch.as_tensor(fn._mask, device=value.device)
        # Masked members may hold NaN, which validation would refuse.
        value = torch.where(mask[(..., *[None] * len(fn.event_shape))], value, value.nan_to_num(0.0))
        log_prob = _member_log_prob(fn.base_dist, value)
        member_axes = log_prob.dim() - (value.dim() - len(fn.event_shape))
        return torch.where(mask[(..., *[None] * member_axes)], log_prob, 0.0)
    if not isinstance(fn, TransformedDistribution):
        return _member_log_prob(fn.base_dist, value)  # type: ignore[attr-defined]

    field_dim = len(inner.event_shape) - isinstance(inner, IntegratedTransportMap)
    log_jacobian = value.new_zeros(())
    for transform in reversed(fn.transforms):
        if transform.codomain.event_dim > field_dim:
            raise ValueError(f"{transform} acts across members; give it an event_dim of at most {field_dim}.")
        original = transform.inv(value)
        terms = transform.log_abs_det_jacobian(original, value)
        log_jacobian = log_jacobian + sum_rightmost(terms, field_dim - transform.domain.event_dim)
        value = original
    return _member_log_prob(fn.base_dist, value) - log_jacobian


def _default_axes(site: Site) -> list[str]:
    """Name the axes of a site after its plates, with "member" for the replicates of an integrated map."""
    name, fn, value = site["name"], site["fn"], site["value"]
    axes = [f"{name}_dim_{axis}" for axis in range(value.dim())]
    for frame in site["cond_indep_stack"]:
        if frame.vectorized and (axis := value.dim() - len(fn.event_shape) + frame.dim) >= 0:
            axes[axis] = frame.name if value.shape[axis] == frame.size else axes[axis]
    if isinstance(inner := _inner_map(fn), IntegratedTransportMap) and "member" not in axes:
        axes[-len(inner.event_shape)] = "member"
    return axes


def _assemble(groups: Groups, dims: dict[str, list[str]], coords: dict[str, Any]) -> Any:
    """Build each group with xarray, since ``from_dict`` differs between versions and takes one set of axes a site."""
    import arviz  # Slow to import, and needed by nothing else.

    if unknown := set(coords) - {axis for axes in dims.values() for axis in axes}:
        raise ValueError(f"coords labels {sorted(unknown)}, but no site has such an axis; name it in dims.")
    datasets: dict[str, Any] = {}
    for group, sites in groups.items():
        leading = [] if group == "observed_data" else ["chain", "draw"]
        dataset = xr.Dataset({name: ((leading + dims.get(name, []))[: x.ndim], x) for name, x in sites.items()})
        labels = {axis: np.asarray(coords.get(str(axis), range(size))) for axis, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(labels).assign_attrs(inference_library="pyro")
    return arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(datasets)
