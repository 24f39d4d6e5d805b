"""Progress bars for long steps."""

from tqdm import tqdm


def progress_bar(description: str, total: int | None = None) -> tqdm:
    """Return a bar that shows only on a terminal, and only once the step has lasted a second."""
    return tqdm(desc=description, total=total, disable=None, delay=1.0, leave=False)
