"""Where a model may compute."""

from typing import Any

import torch

from ..io.machine import HERE, Machine
from ..io.messages import one_line, option


def choose_machine(client: Any, device: torch.device) -> Machine:
    """Return this process, or the cluster of a Dask client."""
    if client is None:
        return HERE
    if device.type != "cpu":
        raise ValueError(f"a cluster computes on its CPUs, not on {device}; leave out the device, or the cluster")
    from ..cluster import Cluster

    return Cluster(client)


def check_device(device: torch.device | str) -> torch.device:
    """Return the device if torch can compute on it in float64."""
    if str(device).partition(":")[0] == "mps":
        raise ValueError(f"Apple's MPS has no float64, in which all models compute; set {option('device')} to cpu")
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = one_line(error).split(". ")[0][:120]
        raise ValueError(f"cannot compute on device {device!r} ({cause}); set {option('device')} to cpu") from error
    return torch.device(device)
