"""The calls that the channel answers: decoding each, and routing it to the tree or to the views."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from struct import Struct
from typing import Any

import trio
from pyfuse3 import FUSEError

from bvfs.content.coding import Bytes
from bvfs.mount.channel import BODY, HEADER, Body, Channel, Handler, Request
from bvfs.mount.errors import answering, errno_of
from bvfs.vault.tasks import owning_nursery
from bvfs.views.view import FIRST_INODE

# It gets the request and the fields of its layout, and gives the body of the reply.
Call = Callable[..., Coroutine[Any, Any, Body]]
# It never waits. It gets the inode and the fields, and gives the body, an errno, or None to leave
# the request to pyfuse3.
ImmediateCall = Callable[..., Bytes | int | None]


async def _read_only(*_: object) -> Bytes:
    raise FUSEError(errno.EROFS)


def immediate(channel: Channel, layout: Struct, call: ImmediateCall) -> Handler:
    request, reply = channel.request, channel.reply
    decode = Struct(f"=8xQQ16x{layout.format.lstrip('=')}").unpack_from

    def answer() -> bool:
        fields = decode(request)
        try:
            result = call(*fields[1:])
        except Exception as error:
            result = errno_of(error, call.__name__)
        if result is None:
            return False
        if isinstance(result, int):
            reply(fields[0], b"", result)
        else:
            reply(fields[0], result)
        return True

    return answer


class Calls:
    def __init__(self, channel: Channel, nursery: trio.Nursery) -> None:
        self.channel, self._nursery = channel, nursery

    def add(self, opcode: int, layout: Struct, live: Call, view: Call = _read_only) -> None:
        """The request's inode chooses the handler. A mount of the past gives one for both."""
        for_live, for_view = answering(live), answering(view)

        def decode(request: Request) -> Awaitable[Body]:
            handler = for_view if request.inode >= FIRST_INODE else for_live
            return handler(request, *layout.unpack_from(request.body))

        self.channel.handlers[opcode] = self.channel.in_task(self._nursery, decode)

    def add_immediate(self, opcode: int, layout: Struct, call: ImmediateCall) -> None:
        self.channel.handlers[opcode] = immediate(self.channel, layout, call)

    def add_inline(self, opcode: int, layout: Struct, live: Call, *, changes: bool = False) -> None:
        """For a call that seldom waits: it runs at once, and gets a task only if it does wait.

        The request's `body` is what follows the layout. pyfuse3 gets those about views, unless
        the call always `changes` something.
        """
        channel, request, reply = self.channel, self.channel.request, self.channel.reply
        header, fields, rest = HEADER.unpack_from, layout.unpack_from, BODY + layout.size

        async def guarded(unique: int, work: Awaitable[Body]) -> None:
            try:
                body = await work
            except Exception as error:
                reply(unique, b"", errno_of(error, live.__name__))
            else:
                if unique != channel.replied_early:
                    reply(unique, body)

        def answer() -> bool:
            length, _, unique, inode, uid, gid, pid = header(request)
            if inode >= FIRST_INODE:
                if changes:
                    reply(unique, b"", errno.EROFS)
                return changes
            decoded = unique, inode, uid, gid, pid, request[rest:length].tobytes()
            work = guarded(unique, live(tuple.__new__(Request, decoded), *fields(request, BODY)))
            for wait in work.__await__():  # It ends with no exception to catch, unlike `send`.
                channel.hand_to_worker(work, wait)
                return False
            return True

        channel.handlers[opcode] = answer


@asynccontextmanager
async def taking_calls(channel: Channel) -> AsyncIterator[Calls]:
    """Serve the mount inside this. Leaving it waits for the calls that are under way."""
    async with owning_nursery() as nursery:
        yield Calls(channel, nursery)
