"""Lets a time-ordered map be the noise of a `pyro.contrib.forecast.ForecastingModel`.

Pyro's rules for a `TransformedDistribution` would otherwise apply, and they assume an elementwise transform.
"""

from pyro.contrib.forecast.util import prefix_condition, reshape_batch

from .transport_map import TransportMap

prefix_condition.register(TransportMap, TransportMap.prefix_condition)
reshape_batch.register(TransportMap, TransportMap.reshape_batch)
