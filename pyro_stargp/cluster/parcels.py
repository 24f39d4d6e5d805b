"""How objects reach the workers: through files, with each table as its path."""

import io
import mmap
import pickle
from typing import Any, Generic, TypeVar
from uuid import uuid4

import cloudpickle
import numpy as np
import torch

from .tables import Folder, View

T = TypeVar("T")

# A cache line, which vector instructions prefer.
_ALIGNMENT = 64


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and (view := View.of(value)):
            return View.open, (view,)
        if type(value) is np.ndarray and not (value.flags.c_contiguous or value.flags.f_contiguous):
            return _unpack, _pack(value)
        is_plain = type(value) is torch.Tensor and value.is_cpu and value.dtype in (torch.float32, torch.float64)
        if is_plain and View.of(array := value.detach().numpy()):
            return torch.from_numpy, (array,)
        return super().reducer_override(value)


def _pack(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """NumPy would write out what is broadcast, and reorder the axes in memory, which changes how sums are rounded."""
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    order = np.argsort(-np.abs(array.strides), kind="stable")
    return np.ascontiguousarray(distinct.transpose(order)), order, array.shape


def _unpack(packed: np.ndarray, order: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    array = packed.transpose(np.argsort(order))
    return array if array.shape == shape else np.broadcast_to(array, shape)


def dumps(content: Any, **options: Any) -> bytes:
    """Pickle so that each array comes back with its axes in the same order in memory."""
    _Pickler(stream := io.BytesIO(), protocol=5, **options).dump(content)
    return stream.getvalue()


class Parcel(Generic[T]):
    """An object that the client leaves in a folder for the workers, who read only what they use of its arrays."""

    def __init__(self, content: T, folder: Folder) -> None:
        self.folder, self.name, self.spans = folder, uuid4().hex, []
        buffers: list[pickle.PickleBuffer] = []
        outline = dumps(content, buffer_callback=buffers.append)
        with (folder.path / self.name).open("wb") as file:
            for part in [memoryview(outline), *(buffer.raw() for buffer in buffers)]:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                self.spans.append(slice(file.tell(), file.tell() + len(part)))
                file.write(part)

    def open(self) -> T:
        with (self.folder.path / self.name).open("rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        outline, *buffers = (view[span] for span in self.spans)
        return pickle.loads(outline, buffers=buffers)
