"""Mount points: checking one, and unmounting it."""

import errno
import os
import shlex
import shutil
import subprocess
from collections.abc import Iterable

import tenacity

from bvfs.control.liveness import touching
from bvfs.control.mounts import Mounted, mount_holding, mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.text import for_shell, shown

# Another program's `stat` or `df` keeps a mount busy for a moment.
_WHILE_BUSY = tenacity.Retrying(
    retry=tenacity.retry_if_exception(lambda error: getattr(error, "errno", 0) == errno.EBUSY),
    wait=tenacity.wait_exponential(0.1),
    stop=tenacity.stop_after_attempt(4),
    reraise=True,
)


def require_fuse() -> None:
    if not os.path.exists("/dev/fuse"):
        next_step = "Run `modprobe fuse`, or start the container with --device /dev/fuse"
        raise BvfsError(errno.ENODEV, "This machine has no /dev/fuse", next_step)
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        cause = "This user may not open /dev/fuse"
        raise BvfsError(errno.EACCES, cause, "As root, run `chmod 666 /dev/fuse`")
    if not shutil.which("fusermount3"):
        raise BvfsError(errno.ENOENT, "fusermount3 is not on PATH", "Install the package fuse3")


def mounted_at(point: bytes) -> Mounted | None:
    mount = mount_holding(point)
    return mount if mount and mount.point == point else None


def is_dead(point: bytes) -> bool:
    try:
        touching(point, os.statvfs)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def require_alive(mounts: Iterable[Mounted]) -> None:
    """The advice names the vault, since the point's default vault may be another."""
    if not (dead := [mount for mount in mounts if mount.vault and is_dead(mount.point)]):
        return
    point, vault, at = dead[0].point, os.fsencode(str(dead[0].vault)), dead[0].at
    again = f"bvfs mount {for_shell(point)} --vault {for_shell(vault)}"
    again += "" if at is None else f" --at @{at}"
    cause = f"The process behind {', '.join(for_shell(mount.point) for mount in dead)} has ended"
    raise BvfsError(errno.ENOTCONN, cause, f"Run `{again}`, with any options that it had")


@_WHILE_BUSY.wraps
def unmount(point: bytes, *, lazily: bool = False) -> None:
    # AppArmor may keep fusermount3 out of most folders, and root does not need it.
    eager, lazy = (["fusermount3", "-u"], "-z") if os.geteuid() else (["umount", "-ci"], "-l")
    command = [*eager, *[lazy] * lazily, "--", os.fsdecode(point)]
    done = subprocess.run(command, capture_output=True, env={**os.environ, "LC_ALL": "C"})
    if done.returncode and b"busy" in done.stderr.rpartition(b":")[2]:
        next_step = f"Leave it and close its files; `fuser -vm {_quoted(point)}` shows who is there"
        raise BvfsError(errno.EBUSY, f"{shown(point)} is busy", next_step)
    if done.returncode:
        cause = f"Cannot unmount: {shown(done.stderr.strip().rstrip(b'.'))}"
        raise BvfsError(errno.EIO, cause, "Run `bvfs doctor`")


def require_no_other(gone: Mounted) -> None:
    """A bind mount keeps the vault mounted."""
    for other in mount_table():
        if (other.device, other.vault) == (gone.device, gone.vault):
            cause = f"The vault has left {shown(gone.point)}, but is still at {shown(other.point)}"
            raise BvfsError(errno.EBUSY, cause, "Unmount that too")


def check_point(point: bytes, folder: VaultFolder) -> None:
    """Refuse what would hang, and clear a mount whose process has died."""
    if is_within(os.fsencode(folder.path), point):
        cause = f"The vault {folder} would be inside its own mount"
        raise BvfsError(errno.EINVAL, cause, "Keep the vault in another folder")
    if is_within(point, os.fsencode(folder.path)):
        cause = f"{shown(point)} is inside the vault's own folder"
        raise BvfsError(errno.EINVAL, cause, "Mount it somewhere else")
    while mounted_at(point) and is_dead(point):
        unmount(point, lazily=True)
    if mounted_at(point):
        cause = f"A vault is already mounted at {shown(point)}"
        raise BvfsError(errno.EBUSY, cause, "Use it as it is, or run `bvfs umount` first")


def has_files(point: bytes) -> bool:
    return os.path.lexists(point) and bool(os.listdir(point))


def require_empty(point: bytes) -> None:
    if has_files(point):
        cause = f"{shown(point)} is not empty, and a mount would hide its files"
        next_step = (
            "To take them into the vault and keep the original, run `bvfs mount` with --adopt"
        )
        raise BvfsError(errno.ENOTEMPTY, cause, next_step)


def _quoted(path: bytes) -> str:
    return shlex.quote(shown(path))
