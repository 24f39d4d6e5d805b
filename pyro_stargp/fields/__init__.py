"""Labelled arrays and files: the `Emulator`, and its way between xarray and tensors."""

from .emulator import Emulator
from .records import split_record

__all__ = ["Emulator", "split_record"]
