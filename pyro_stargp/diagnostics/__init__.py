"""Plots, the report, compression and ArviZ output."""

from .compression import compress, decompress
from .field_plots import plot_draws, plot_forecast
from .inference_data import to_arviz
from .model_plots import plot_decay, plot_ordering
from .report import write_report
from .score_plots import plot_calibration, plot_log_scores

__all__ = [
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
