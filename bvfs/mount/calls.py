"""The calls that pyfuse3 lacks: decoding each, and routing it to the live tree or to the views."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from struct import Struct

import trio
from pyfuse3 import FUSEError

from bvfs.content.coding import Bytes
from bvfs.mount.channel import Channel, Request
from bvfs.mount.errors import answering
from bvfs.vault.tasks import owning_nursery
from bvfs.views.view import FIRST_INODE

# It gets the request and the fields of its layout, and gives the body of the reply.
Call = Callable[..., Awaitable[Bytes]]


async def _read_only(*_: object) -> Bytes:
    raise FUSEError(errno.EROFS)


class Calls:
    def __init__(self, channel: Channel, nursery: trio.Nursery) -> None:
        self.channel, self._nursery = channel, nursery

    def add(self, opcode: int, layout: Struct, live: Call, view: Call = _read_only) -> None:
        """The request's inode chooses the handler. A mount of the past gives one for both."""
        for_live, for_view = answering(live), answering(view)

        def decode(request: Request) -> Awaitable[Bytes]:
            handler = for_view if request.inode >= FIRST_INODE else for_live
            return handler(request, *layout.unpack_from(request.body))

        self.channel.handlers[opcode] = self.channel.in_task(self._nursery, decode)


@asynccontextmanager
async def taking_calls(channel: Channel) -> AsyncIterator[Calls]:
    """Serve the mount inside this. Leaving it waits for the calls that are under way."""
    async with owning_nursery() as nursery:
        yield Calls(channel, nursery)
