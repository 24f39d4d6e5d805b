"""Emulators whose data stay on a Dask cluster. Nothing here is imported until a client is given."""

from importlib.util import find_spec

if find_spec("distributed") is None:
    raise ValueError("working on a cluster needs Dask; install it with pip install 'pyro-stargp[dask]'")

from .emulator import ClusterEmulator
from .workspace import connect

__all__ = ["ClusterEmulator", "connect"]
