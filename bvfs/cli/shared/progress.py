"""A progress bar on stderr, if that is a terminal and the work takes over a second."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bvfs.model.progress import SILENT, Progress

_DELAY_SECONDS = 1


@contextmanager
def progress_bar(doing: str, unit: str = "B") -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield SILENT
        return
    from tqdm import tqdm  # Scripts need not wait for this import.

    class Bar(Progress):
        def expect(self, total: int) -> None:
            bar.total = (bar.total or 0) + total

        def advance(self, done: int) -> None:
            bar.update(done)

    divisor = 1024 if unit == "B" else 1000
    with tqdm(
        desc=doing,
        unit=unit,
        unit_scale=True,
        unit_divisor=divisor,
        delay=_DELAY_SECONDS,
        leave=False,
    ) as bar:
        yield Bar()
