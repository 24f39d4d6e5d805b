"""Progress bars for long steps."""

from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress_bar(description: str, total: int | None = None) -> tqdm:
    """Return a bar that shows only on a terminal, and only once the step has lasted a second."""
    return tqdm(desc=description, total=total, disable=None, delay=1.0, leave=False)


def with_progress(items: Collection[Item], description: str) -> Iterator[Item]:
    """Yield the items under such a bar."""
    with progress_bar(description, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
