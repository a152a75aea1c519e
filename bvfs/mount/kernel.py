"""Putting a file system in place, serving it, and taking it away."""

import errno
import os
import signal
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, cast

import pyfuse3
import trio

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.mount import dead_mans_switch, features
from bvfs.mount.channel import Channel
from bvfs.mount.features import Feature
from bvfs.mount.library import load_library
from bvfs.mount.notices import notices
from bvfs.mount.request_loop import Watch, wait_eagerly
from bvfs.mount.setup import mount_points
from bvfs.mount.setup.request import MountRequest

MOST_HANDLERS = 1000
_READ_AHEAD_KIB = 2048
_FLUSH_SECONDS = 60  # systemd allows a stop 90.


class Connection(NamedTuple):
    channel: Channel
    device: str  # As the mount table gives it.
    watch: Watch

    async def stop(self) -> None:
        """Make `serve` return."""
        await notices.end()
        self.watch.stop()


@contextmanager
def mounted(
    handlers: object, request: MountRequest, *, locks: bool = False
) -> Iterator[Connection]:
    """Requests wait in the kernel until `serve` runs. With `locks`, the lock calls come too."""
    without = [] if locks else [Feature.POSIX_LOCKS, Feature.FLOCK_LOCKS]
    without += [] if request.has_xattrs else [Feature.POSIX_ACL]
    load_library()
    before = _devices()
    with _complaints_of_libfuse(request.point):
        operations = cast(pyfuse3.Operations, handlers)
        pyfuse3.init(operations, os.fsdecode(request.point), request.kernel_options)
    ours = mount_points.mounted_at(request.point)
    try:
        channel = Channel(*(_devices() - before))
        features.agree_on(channel, without)
        wait_eagerly(watch := Watch(channel))
        _widen_read_ahead(request.point)
        yield Connection(channel, ours.device if ours else "", watch)
    finally:
        # Once ours is gone, libfuse would unmount whatever lay under it, or has come since.
        pyfuse3.close(unmount=mount_points.mounted_at(request.point) == ours)


def _devices() -> set[int]:
    """This process's descriptors of /dev/fuse."""
    found = set()
    for name in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # Another thread, such as an upload, has closed it.
            if os.readlink(f"/proc/self/fd/{name}") == "/dev/fuse":
                found.add(int(name))
    return found


@contextmanager
def _complaints_of_libfuse(point: bytes) -> Iterator[None]:
    """It gives its reasons only on standard error."""
    with tempfile.TemporaryFile() as complaints:
        stderr = os.dup(2)
        os.dup2(complaints.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            complaints.seek(0)
            why = shown(b" ".join(complaints.read().split())) or str(error)
            cause = f"Cannot mount at {shown(point)}: {why}"
            raise BvfsError(errno.EIO, cause, "Run `bvfs doctor`") from error
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def _widen_read_ahead(point: bytes) -> None:
    if mount := mount_points.mounted_at(point):
        with suppress(OSError):  # Only root may.
            Path(f"/sys/class/bdi/{mount.device}/read_ahead_kb").write_text(str(_READ_AHEAD_KIB))


async def serve(
    connection: Connection, flush: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
) -> None:
    """Answer requests until the folder is unmounted, or a signal came and `flush` has returned."""
    with dead_mans_switch.armed(connection.device):
        async with trio.open_nursery() as nursery:
            await nursery.start(_stop_on_signal, connection, flush)
            await pyfuse3.main(max_tasks=MOST_HANDLERS)
            nursery.cancel_scope.cancel()


async def _stop_on_signal(
    connection: Connection, flush: Callable[[], Awaitable[None]], task_status: trio.TaskStatus[None]
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        task_status.started()
        await anext(signals)
        with trio.move_on_after(_FLUSH_SECONDS):
            await flush()
        await connection.stop()
        await trio.sleep_forever()
