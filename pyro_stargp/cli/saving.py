"""A fit may have taken hours, so one that cannot be saved where it should be is kept elsewhere."""

import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any


def save_or_rescue(emulator: Any, output: str, *, data: bool = True) -> None:
    """Save the model, or raise an OSError that says where it is instead."""
    try:
        emulator.save(output, data=data)
    except Exception as error:
        cause = f"could not write {output} ({error})"
        if path := _write_anywhere(emulator.save, ".nc"):
            raise OSError(f"{cause}; the model is kept in {path}, so move that") from error
        # What NetCDF cannot hold, a pickle can.
        if path := _write_anywhere(lambda path: path.write_bytes(pickle.dumps(emulator)), ".pkl"):
            raise OSError(f"{cause}; the Emulator is kept in {path}, which Python's pickle.load reads") from error
        raise OSError(f"{cause}, nor a copy in this folder, the home folder or the temporary one") from error


def _write_anywhere(write: Callable[[Path], object], suffix: str) -> Path | None:
    for folder in (os.curdir, os.path.expanduser("~"), None):  # None is the temporary folder
        try:
            handle, name = tempfile.mkstemp(suffix, "stargp-rescued-", folder)
        except OSError:
            continue
        os.close(handle)
        path, is_whole = Path(name).resolve(), False
        try:
            write(path)
            is_whole = True
            return path
        except Exception:
            continue
        finally:
            if not is_whole:
                path.unlink(missing_ok=True)
    return None
