"""The length that a NetCDF-3 file should have. The library reads what is cut off as zeros, and does not say."""

import math
from pathlib import Path

_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by the format's type codes


def is_cut_short(path: Path) -> bool:
    """Return whether a classic, 64-bit offset or CDF-5 file ends before its header says that it does."""
    length = path.stat().st_size
    with path.open("rb") as file:
        version = file.read(4)[-1]
        wide = 8 if version == 5 else 4

        def number(size: int = wide) -> int:
            if file.tell() + size > length:
                raise EOFError
            return int.from_bytes(file.read(size), "big")

        def skip(size: int) -> None:
            file.seek(min(size + -size % 4, length), 1)

        def entries() -> range:
            number(4)
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_TYPE_SIZES[number(4)] * number())

        try:
            records, dims, ends, slabs = number(), [], [], []
            for _ in entries():
                skip(number())
                dims.append(number())
            skip_attributes()
            for _ in entries():
                skip(number())
                shape = [dims[number()] for _ in range(number())]
                skip_attributes()
                size = _TYPE_SIZES[number(4)] * math.prod(filter(None, shape))  # the record dimension has length 0
                number()
                ends.append((number(4 if version == 1 else 8) + size, 0 in shape))
                slabs += [size] * (0 in shape)
        except (EOFError, IndexError):
            return True
    if records == 2 ** (8 * wide) - 1:  # written as a stream, with no count
        records = 0
    stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
    return any(end + repeats * (records - 1) * stride > length for end, repeats in ends if records or not repeats)
