"""Labelled arrays and files: the `Emulator`, and its way between xarray and tensors."""

from ..io.records import split_record
from .emulator import Emulator

__all__ = ["Emulator", "split_record"]
