"""Progress bars for long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], description: str, progress: bool | None = None) -> Iterable[T]:
    """``items``, with a progress bar. By default, only slow work on a terminal or in a notebook."""
    if not (_watched() if progress is None else progress):
        return items
    from tqdm import tqdm  # not tqdm.auto, which warns in a notebook that has no widgets

    bar: Iterable[T] = tqdm(items, desc=description, leave=False, delay=0 if progress else 1)
    return bar


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
