"""Asking the kernel for features that pyfuse3 has no switch for.

The first request, INIT, is passed to libfuse through a socket instead of the device, and its reply
is amended on the way back. None of these features changes the layout of a later message.
"""

import os
import socket
import struct
from contextlib import suppress

import pyfuse3
import trio

_DONT_MASK = 1 << 6  # Leave the umask to us: a folder's default ACL overrides it.
_AUTO_INVAL_DATA = 1 << 12  # Would drop a file's pages whenever its mtime moves.
_PARALLEL_DIROPS = 1 << 18
_CACHE_SYMLINKS = 1 << 23
_KILLPRIV_V2 = 1 << 28  # We clear set-id bits, which spares a getxattr before each write.
_WANTED = _DONT_MASK | _PARALLEL_DIROPS | _CACHE_SYMLINKS | _KILLPRIV_V2

_REQUEST = struct.Struct("=4xI32x12xI")  # The opcode, and the features on offer.
_REPLY = struct.Struct("=IHH")  # The features taken, and two limits on background requests.
_REPLY_AT = 28
_INIT = 26
BACKGROUND_REQUESTS = 64
_LONGEST_REQUEST = 2 << 20


def devices() -> set[int]:
    """This process's descriptors of /dev/fuse."""
    found = set()
    for name in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # Another thread, such as an upload, has closed it.
            if os.readlink(f"/proc/self/fd/{name}") == "/dev/fuse":
                found.add(int(name))
    return found


def shake_hands(session_fd: int) -> None:
    """Answer INIT, right after `pyfuse3.init`."""
    device = os.dup(session_fd)
    ours, libfuses = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, libfuses:
        try:
            request = os.read(device, _LONGEST_REQUEST)
            opcode, offered = _REQUEST.unpack_from(request)
            assert opcode == _INIT
            os.dup2(libfuses.fileno(), session_fd, inheritable=False)
            ours.send(request)
            trio.run(_serve_until_readable, ours)
            reply = bytearray(ours.recv(4096))
            if len(reply) >= _REPLY_AT + _REPLY.size:  # Otherwise it is a refusal.
                features = _REPLY.unpack_from(reply, _REPLY_AT)[0] & ~_AUTO_INVAL_DATA
                features |= offered & _WANTED
                limits = BACKGROUND_REQUESTS, BACKGROUND_REQUESTS * 3 // 4
                _REPLY.pack_into(reply, _REPLY_AT, features, *limits)
            os.write(device, reply)
        finally:
            os.dup2(device, session_fd, inheritable=False)
            os.close(device)


async def _serve_until_readable(replies: socket.socket) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pyfuse3.main)
        await trio.lowlevel.wait_readable(replies)
        nursery.cancel_scope.cancel()
