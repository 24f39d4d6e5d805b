"""A Dask cluster as the place where an emulator works. Nothing here is imported until a client is given."""

from importlib.util import find_spec

if find_spec("distributed") is None:
    raise ValueError('working on a cluster needs Dask; install it with pip install ".[dask]" in a clone of pyro-stargp')

from .machine import Cluster
from .workers import connect

__all__ = ["Cluster", "connect"]
