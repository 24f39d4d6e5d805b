"""Where the default method shares its regressions across time, and the distribution that it then returns."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..autoregression.stages.transform import StagedTransform
from ..distributions import CensoredMap, TransportMap
from ..distributions.hurdle import staged_distribution
from ..geometry import Structure
from ..geometry.frames import first_frame
from ..geometry.stencils import has_even_steps
from ..margins.context import Calendar, Context
from .margins.redundancy import share_among_copies
from .options import Options
from .record import Workspace
from .stages.fit import fit_stages
from .stages.places import Source
from .stages.steadiness import dependence_changes


@torch.inference_mode(False)
@torch.no_grad()
def fit_shared(
    structure: Structure,
    sources: list[Source],
    y: Tensor,
    method: str,
    options: Options,
    context: Context,
    *,
    backend: str = "auto",
    workspace: Workspace | None = None,
) -> TransportMap | CensoredMap | None:
    """Fit a staged model; return None where each value is to have a regression of its own."""
    options.check_values(method)
    is_wanted = method == "auto" and options.share is not False and options.neighbors != "nearest"
    is_even = has_even_steps(structure) or context.calendar is not None
    frame = first_frame(structure) if is_wanted and is_even and (len(y) > 1 or options.pool is not False) else None
    is_needed = bool(sources[0].name or context.tensors)
    if frame is None and is_needed:
        raise ValueError(
            'Several variables, and what is given, need method="auto" with regressions shared across time: the same '
            'places at two or more evenly spaced times, and ordering="time". Fit each variable alone otherwise.'
        )
    if frame is None or (options.share is None and not is_needed and dependence_changes(sources[0], frame)):
        return None

    calendar = context.calendar or Calendar.counting(np.arange(float(structure.shape[0])), options.period)
    if len(calendar) != structure.shape[0]:
        raise ValueError(f"The calendar has {len(calendar):,} times and y {structure.shape[0]:,}; pass one for each.")
    if len(set(frame.duplicates())) < frame.size:
        sources = [replace(source, members=share_among_copies(frame, source.members)) for source in sources]
    with torch.device("cpu"):
        model, summary = fit_stages(
            structure, frame, sources, replace(context, calendar=calendar), options, y, workspace or Workspace()
        )
    transform = StagedTransform(model, y.dtype, y.device, backend)
    return staged_distribution(transform.to(y.device), summary)
