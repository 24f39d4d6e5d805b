"""Checks of draws against data, plots, the report, compression and ArviZ output."""

from .checks import compare_draws
from .compression import compress, decompress
from .inference_data import to_arviz
from .plots.fields import plot_draws, plot_forecast
from .plots.model import plot_decay, plot_ordering
from .plots.scores import plot_calibration, plot_log_scores
from .report import write_report

__all__ = [
    "compare_draws",
    "compress",
    "decompress",
    "plot_calibration",
    "plot_decay",
    "plot_draws",
    "plot_forecast",
    "plot_log_scores",
    "plot_ordering",
    "to_arviz",
    "write_report",
]
