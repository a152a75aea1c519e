"""The mounts that make up a sandbox's view of the machine, as bubblewrap's arguments."""

import errno
import os
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from bvfs.control.mounts import SANDBOX_MARK
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.text import shown
from bvfs.sandbox import hiding

_RESOLVER = b"/etc/resolv.conf"  # With systemd-resolved, it is a link into /run.


class _Kind(Enum):
    READ_ONLY = b"--ro-bind"
    WRITABLE = b"--bind"
    EMPTY = b"--tmpfs"
    DEVICES = b"--dev"
    PROCESSES = b"--proc"


class _Layer(NamedTuple):
    point: bytes
    kind: _Kind
    source: bytes | None = None  # What it shows of the machine.


def check_allowed(project: bytes, allowed: Sequence[bytes]) -> None:
    """Raises for a real path that cannot be made writable."""
    secrets = hiding.secret_paths() if allowed else ()
    for path in allowed:
        if not os.path.exists(path):
            raise Refused(errno.ENOENT, path, "Give --allow a path that exists")
        if is_within(path, project):
            cause = f"{shown(path)} is in the folder that the sandbox has its own fork of"
            raise BvfsError(errno.EINVAL, cause, "Leave out that --allow")
        if is_within(path, b"/proc") or any(is_within(path, secret) for secret in secrets):
            cause = f"{shown(path)} holds a vault, credentials or processes, which a sandbox hides"
            raise BvfsError(errno.EPERM, cause, "Leave out that --allow")


def arguments(project: bytes, fork: bytes, allowed: Sequence[bytes]) -> list[bytes]:
    """All are real paths. `fork` is shown at `project`."""
    private = b"/tmp", b"/run", b"/var/run"
    layers = [
        _Layer(b"/", _Kind.READ_ONLY, b"/"),
        *(_Layer(path, _Kind.WRITABLE, path) for path in allowed if path != b"/tmp"),
        _Layer(b"/dev", _Kind.DEVICES),
        _Layer(b"/proc", _Kind.PROCESSES),
        *(_Layer(path, _Kind.EMPTY) for path in set(map(os.path.realpath, private))),
        *(_Layer(path, _Kind.WRITABLE, path) for path in allowed if path == b"/tmp"),
        _Layer(SANDBOX_MARK, _Kind.EMPTY),
        _Layer(project, _Kind.WRITABLE, fork),
    ]
    resolver = os.path.realpath(_RESOLVER)
    if is_within(resolver, b"/run") and os.path.exists(resolver):
        layers.append(_Layer(resolver, _Kind.READ_ONLY, resolver))
    layers.sort(key=lambda layer: len(layer.point))  # Of two at one point, the later stays on top.
    sockets = (s for s in hiding.socket_paths() if not any(is_within(s, a) for a in allowed))
    covers = []
    for path in sorted({*hiding.secret_paths(), *sockets}, key=len):
        if (source := _shown_at(layers, path)) and os.path.exists(source):
            if os.path.isdir(source):
                covers.append(path)
                layers.append(_Layer(path, _Kind.EMPTY))
            else:
                layers.append(_Layer(path, _Kind.READ_ONLY, b"/dev/null"))
            layers.sort(key=lambda layer: len(layer.point))
    words = [word for point, kind, source in layers for word in (kind.value, source, point) if word]
    return words + [word for path in (*covers, b"/run") for word in (b"--remount-ro", path)]


def _shown_at(layers: list[_Layer], path: bytes) -> bytes | None:
    """What of the machine a path would show in the sandbox."""
    top = next(layer for layer in reversed(layers) if is_within(path, layer.point))
    rest = os.path.relpath(path, top.point)
    return os.path.normpath(os.path.join(top.source, rest)) if top.source else None
