"""What the kernel says of a WRITE request, beside its bytes."""

from struct import Struct

from bvfs.mount.channel import BODY, Channel

_FLAGS = Struct("=20xI")
_FROM_THE_CACHE = 1


def is_from_a_mapping(channel: Channel) -> bool:
    """Of the latest request, so a handler asks before it first waits."""
    [flags] = _FLAGS.unpack_from(channel.request, BODY)
    return bool(flags & _FROM_THE_CACHE)
