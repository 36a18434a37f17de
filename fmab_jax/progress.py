"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Tick = Callable[[int], object]


def no_tick(steps: int) -> None:
    """Progress that nobody watches."""


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Tick]:
    """Yield a function that advances a bar on standard error.

    With `show=None` the bar appears only in a terminal or a notebook, and only after a second.
    """
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (watched if show is None else show):
        yield no_tick
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    delay = 1 if show is None else 0
    with tqdm(desc=label, total=total, delay=delay, leave=False, bar_format=layout) as bar:
        yield lambda steps: bar.update(min(steps, total - bar.n))
