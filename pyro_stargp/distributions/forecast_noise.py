"""Lets a time-ordered map be the noise of a `pyro.contrib.forecast.ForecastingModel`.

Pyro's rules for a `TransformedDistribution` would otherwise apply, and they assume an elementwise transform.
"""

from pyro.contrib.forecast.util import prefix_condition, reshape_batch

from .censored import CensoredMap
from .scaled import ScaledMap
from .transport_map import TransportMap

for _kind in (TransportMap, CensoredMap, ScaledMap):
    prefix_condition.register(_kind, lambda field, past: field.prefix_condition(past))
    reshape_batch.register(_kind, lambda field, batch_shape: field.reshape_batch(batch_shape))
