"""Running tasks side by side without hiding an error's cause in a group."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio


@asynccontextmanager
async def owning_nursery() -> AsyncIterator[trio.Nursery]:
    """A nursery that raises a lone error as itself, so that callers can name its cause."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from group.exceptions[0].__cause__
        raise
