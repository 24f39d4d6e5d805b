"""Where a model may compute."""

import torch

from ..io.messages import one_line, option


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
