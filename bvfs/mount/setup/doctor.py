"""What this machine lacks for mounting. It looks, and changes nothing."""

import errno
import importlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bvfs.control import known_vaults
from bvfs.control.mounts import mount_table
from bvfs.model.errors import BvfsError, explained
from bvfs.model.limits import GIB
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.mount.library import load_library
from bvfs.mount.setup import mount_points

_FUSE_CONF = Path("/etc/fuse.conf")
_APPARMOR_IS_ON = Path("/sys/module/apparmor/parameters/enabled")
_PROFILES = Path("/etc/apparmor.d")
_CAP_SYS_ADMIN = 21


class Finding(NamedTuple):
    check: str
    ok: bool
    required: bool  # Without it, `bvfs mount` fails.
    detail: str


def examine() -> list[Finding]:
    return [
        finding("fuse", _fuse, required=True),
        finding("libfuse", _libfuse, required=True),
        finding("compiled", _compiled, required=True),
        finding("privilege", _privilege, required=True),
        finding("allow-other", _allow_other, required=False),
        finding("apparmor", _apparmor, required=False),
        finding("data folder", _data_folder, required=False),
        finding("mounts", _mounts, required=False),
    ]


def finding(name: str, probe: Callable[[], str], *, required: bool) -> Finding:
    try:
        return Finding(name, True, required, probe())
    except (BvfsError, OSError) as error:
        return Finding(name, False, required, str(explained(error)))


def _fuse() -> str:
    mount_points.require_fuse()
    return "/dev/fuse and fusermount3 are there"


def _libfuse() -> str:
    try:
        return f"pyfuse3 {importlib.import_module('pyfuse3').__version__} loads"
    except ImportError as error:
        cause = f"pyfuse3 does not load: {error}"
        raise BvfsError(errno.ENOENT, cause, "Install fuse3, and then bvfs again") from error


def _compiled() -> str:
    load_library()
    return "The compiled part of bvfs loads"


def _privilege() -> str:
    lines = Path("/proc/self/status").read_text(errors="replace").splitlines()
    status = dict(line.partition(":")[::2] for line in lines)
    if int(status["CapEff"], 16) >> _CAP_SYS_ADMIN & 1:
        return "This process may mount"
    if not int(status["CapBnd"], 16) >> _CAP_SYS_ADMIN & 1:
        cause = "No process here can have CAP_SYS_ADMIN, which mounting needs"
        raise BvfsError(errno.EPERM, cause, "Start the container with --cap-add SYS_ADMIN")
    if int(status.get("NoNewPrivs", "0")):
        cause = "fusermount3 cannot gain its privilege, because no_new_privs is set"
        raise BvfsError(errno.EPERM, cause, "Turn off NoNewPrivileges for this service")
    return "fusermount3 can mount for this user"


def _allow_other() -> str:
    lines = _FUSE_CONF.read_bytes().splitlines() if _FUSE_CONF.exists() else []
    if os.geteuid() and b"user_allow_other" not in map(bytes.strip, lines):
        cause = "This user may not mount with --allow-other, which Docker needs"
        raise BvfsError(errno.EPERM, cause, f"As root, add user_allow_other to {_FUSE_CONF}")
    return "Other users can be let in"


def _apparmor() -> str:
    """Only root can ask which profiles are loaded, so this goes by the files."""
    is_on = _APPARMOR_IS_ON.exists() and _APPARMOR_IS_ON.read_bytes().startswith(b"Y")
    profile = _PROFILES / "fusermount3"
    if not (is_on and profile.exists()) or os.path.lexists(_PROFILES / "disable/fusermount3"):
        return "AppArmor does not confine fusermount3"
    if not os.geteuid():
        return "AppArmor confines fusermount3, which root needs only for -o auto_unmount"
    cause = f"AppArmor lets this user mount and unmount only in the folders that {profile} lists"
    local = _PROFILES / "local/fusermount3"
    next_step = f"Mount under your home folder, /mnt or /media, or have root add rules to {local}"
    raise BvfsError(errno.EPERM, cause, next_step)


def _data_folder() -> str:
    folder = known_vaults.data_folder()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    next_step = "Set XDG_DATA_HOME, or mount with --vault"
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise BvfsError(errno.EACCES, f"New vaults cannot go in {shown(str(folder))}", next_step)
    free = shutil.disk_usage(nearest).free
    room = f"New vaults go in {shown(str(folder))}, which has {format_size(free)} free"
    if free < GIB:
        raise BvfsError(errno.ENOSPC, room, next_step)
    return room


def _mounts() -> str:
    mount_points.require_alive(table := mount_table())
    mounts = [mount.point for mount in table if mount.vault]
    return f"Mounted: {', '.join(map(shown, mounts))}" if mounts else "No vault is mounted"
