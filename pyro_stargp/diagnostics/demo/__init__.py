"""The demo: simulated weather, from fitting to the report."""

from .run import run_demo

__all__ = ["run_demo"]
