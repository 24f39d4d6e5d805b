"""Whether draws pass for the data. The checks see labelled values alone, and know nothing of the model."""

from .comparison import Comparison, compare_draws

__all__ = ["Comparison", "compare_draws"]
