"""A progress bar that shows only in a terminal, and only once a stage has taken a second."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress(stage: str, total: float) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes how much more of the `total` is done."""
    with tqdm(
        desc=stage,
        total=total,
        bar_format="{l_bar}{bar}| {remaining}",
        delay=1,
        leave=False,
        disable=None,
    ) as bar:
        yield lambda done: bar.update(min(done, total - bar.n))
