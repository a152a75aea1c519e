"""What a user asked of `bvfs mount`."""

import errno
from typing import NamedTuple

from bvfs.control.mounts import SUBTYPE, source_of
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

_PAIRS = (("suid", "nosuid"), ("dev", "nodev"), ("exec", "noexec"), ("async", "sync"))
_OPPOSITES = {one: other for pair in _PAIRS for one, other in (pair, pair[::-1])}
_FOR_THE_KERNEL = frozenset(
    {"ro", "rw", "allow_other", "allow_root", "auto_unmount", "default_permissions"}
    | {"dirsync", "noatime", *_OPPOSITES}
)
_OURS = frozenset({"noxattr"})
# Reading never updates atime, and each libfuse refuses some of the options that tune it.
_WITHOUT_EFFECT = frozenset(
    {"atime", "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime"}
    | {"lazytime", "nolazytime", "iversion", "noiversion", "nomand", "silent", "loud"}
)
# What an fstab line may hold for the sake of mount(8) and systemd.
_FOR_OTHERS = frozenset(
    {"defaults", "auto", "noauto", "nofail", "_netdev"}
    | {"user", "users", "nouser", "owner", "noowner", "group", "nogroup"}
)
_REMARKS = ("x-", "X-", "comment=")


class MountRequest(NamedTuple):
    folder: VaultFolder
    point: bytes
    options: frozenset[str]
    cache_size: int | None = None
    remote_durability: bool = False
    at: int | None = None  # The seq to show, for a mount of the past.

    @property
    def has_xattrs(self) -> bool:
        return "noxattr" not in self.options

    @property
    def kernel_options(self) -> set[str]:
        source = source_of(self.folder, self.at)
        ours = {"default_permissions", f"fsname={source}", f"subtype={SUBTYPE}"}
        return ours | (self.options & _FOR_THE_KERNEL) - {"rw"}


def parse_options(text: str) -> frozenset[str]:
    """Of two opposites the later counts, as for mount(8). Nothing undoes `ro`."""
    options: set[str] = set()
    for option in map(str.strip, text.split(",")):
        if option in _FOR_THE_KERNEL | _OURS:
            options = options - {_OPPOSITES.get(option)} | {option}
        elif option not in {"", *_WITHOUT_EFFECT, *_FOR_OTHERS} and not option.startswith(_REMARKS):
            cause = f"'{shown(option)}' is not a mount option of bvfs"
            known = ", ".join(sorted(_FOR_THE_KERNEL | _OURS))
            raise BvfsError(errno.EINVAL, cause, f"Choose from {known}")
    return frozenset(options)
