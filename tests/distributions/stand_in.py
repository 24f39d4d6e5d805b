"""A stand-in for a GPU: tensors that say they are on another device, hold real values, and count their traffic."""

from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

# The one other device that every build of torch accepts.
DEVICE = torch.device("meta")


class Remote(torch.Tensor):
    """Values on the stand-in."""

    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        remote.held = values
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("The stand-in is used outside its context.")


class StandIn(TorchDispatchMode):
    """While active, `DEVICE` computes. `traffic` counts uploads and read-backs, and mixing devices raises."""

    def __init__(self):
        super().__init__()
        self.traffic, self._constructors = Counter(), _Constructors()

    def __enter__(self):
        self._constructors.__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        self._constructors.__exit__(*error)
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, Remote)}
        target = kwargs.get("device")
        goes_remote = bool(remote) if target is None else torch.device(target) == DEVICE
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        if name == "_to_copy" and goes_remote != bool(remote):
            self.traffic["uploads" if goes_remote else "read-backs"] += 1
        elif remote and name in ("_local_scalar_dense", "nonzero", "equal"):
            self.traffic["read-backs"] += 1
        elif remote and any(tensor.dim() and not isinstance(tensor, Remote) for tensor in tensors):
            if not name.startswith("index"):
                raise RuntimeError(f"{name} mixes devices.")
            self.traffic["uploads"] += 1
        args, kwargs = tree_map(lambda leaf: leaf.held if isinstance(leaf, Remote) else leaf, (args, kwargs))

        def wrap(leaf):
            if not goes_remote or not isinstance(leaf, torch.Tensor):
                return leaf
            return remote[id(leaf)] if id(leaf) in remote else Remote(leaf)

        return tree_map(wrap, function(*args, **kwargs))


class _Constructors(TorchFunctionMode):
    """torch would drop the data of a tensor that is made on `DEVICE` directly."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            function, kwargs, args = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device} | kwargs, args[1:]
        is_made = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if is_made and torch.device(kwargs.get("device") or "cpu") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)
