"""The answers that the mimic gets. None of its calls that would change something reaches the vault.

The kernel raises an event only for a call that succeeds, so the mimic is shown the names of its
step as they were before the change. A *stand-in* is an inode that exists for one step. Nothing
that is pretended may be cached, so no other process ever sees it.
"""

import errno
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from stat import S_IFDIR, S_IFREG, S_ISFIFO
from struct import Struct

from bvfs.model.records import Node
from bvfs.mount import opcodes, replies
from bvfs.mount.calls import immediate
from bvfs.mount.channel import BODY, HEADER, Channel, Handler
from bvfs.mount.events.mimic import CONFIRMED, CREATE, CUE, DELETE, RENAME
from bvfs.mount.events.steps import Mimicked, holder_of
from bvfs.mount.inodes import Inodes
from bvfs.vault.vault import Vault
from bvfs.views.view import FIRST_INODE

_MODE, _NUMBER = Struct("=I"), Struct("=Q")
_UNCACHED_ENTRY = Struct("=QQ24x")  # The inode and its generation.
_UNCACHED = bytes(16)
_HANDLE = 0  # No true handle has this number.

# It gets the inode and the body. It gives the reply's body, an errno, or None to pass it on.
Pretended = Callable[[int, bytes], bytes | int | None]


class Pretence:
    """It stands before the channel's handlers only while the mimic is at work."""

    def __init__(self, channel: Channel, vault: Vault, inodes: Inodes) -> None:
        self._channel, self._inodes = channel, inodes
        self._rows, self._current = vault.rows, vault.files.current
        self._pretend = immediate(channel, Struct(""), self._raise_event)
        self._displaced: dict[int, Handler | None] = {}
        self._pid: int | None = None
        self._steps: list[Mimicked] = []
        self._step: Mimicked | None = None
        self._names: list[tuple[int, bytes]] = []  # Those that the step pretends about.
        self._shown: set[tuple[int, bytes]] = set()  # Those that were looked up since the cue.
        self._removed: Node | None = None  # The true node that was shown, if one was.
        self._stand_in = FIRST_INODE - 1
        self._open_files = 0
        self._answers: dict[int, Pretended] = {
            opcodes.LOOKUP: self._lookup,
            opcodes.GETATTR: self._getattr,
            opcodes.GETXATTR: lambda inode, _: errno.ENODATA if inode == self._stand_in else None,
            opcodes.SETATTR: self._setattr,
            opcodes.MKNOD: self._make,
            opcodes.MKDIR: self._make,
            opcodes.UNLINK: self._remove,
            opcodes.RMDIR: self._remove,
            opcodes.RENAME: self._remove,
            opcodes.OPEN: self._open,
            opcodes.FLUSH: lambda *_: b"",
        }

    def begin(self, pid: int, steps: list[Mimicked]) -> None:
        self._pid, self._steps = pid, steps
        if not self._displaced:
            for opcode in (*self._answers, opcodes.RELEASE):
                usual = self._displaced[opcode] = self._channel.handlers.get(opcode)
                self._channel.handlers[opcode] = partial(self._handle, usual)

    def end(self) -> None:
        """Call it only once the mimic has finished the steps, or is dead."""
        self._pid, self._step, self._steps, self._names = None, None, [], []
        if not self._open_files:  # A close reaches us later, and from no process.
            for opcode, usual in self._displaced.items():
                if usual:
                    self._channel.handlers[opcode] = usual
                else:
                    del self._channel.handlers[opcode]
            self._displaced = {}

    def _handle(self, usual: Handler | None) -> bool:
        return self._pretend() or (usual is not None and usual())

    def _raise_event(self, inode: int) -> bytes | int | None:
        request = self._channel.request
        length, opcode, *_, pid = HEADER.unpack_from(request)
        if opcode == opcodes.RELEASE:
            return self._release(*_NUMBER.unpack_from(request, BODY))
        if pid == self._pid:
            return self._answers[opcode](inode, bytes(request[BODY:length]))
        if opcode == opcodes.LOOKUP and self._names:
            return self._truth(inode, self._channel.name())
        return None

    def _cue(self, step: Mimicked) -> int:
        self._step, self._names, self._shown = None, [], set()
        places = zip(step.places, step.holders, strict=False)
        if any(holder_of(self._rows, at) != held for at, held in places):
            return errno.ENOENT
        self._step, self._stand_in = step, self._stand_in - 1
        if step.action in (CREATE, DELETE, RENAME):
            self._names = [(self._rows.node(parent).inode, name) for parent, name in step.places]
        return CONFIRMED

    def _lookup(self, parent: int, body: bytes) -> bytes | int | None:
        name, step = body[:-1], self._step
        if name.startswith(CUE) and name[len(CUE) :].isdigit():
            return self._cue(self._steps[int(name[len(CUE) :])])
        if step is None or (parent, name) not in self._names:
            return None
        self._shown.add((parent, name))
        if step.action == CREATE or (parent, name) != self._names[0]:
            return errno.ENOENT
        self._removed = self._dead(step)
        return self._entry(self._removed) if self._removed else self._stand_in_entry(step)

    def _dead(self, step: Mimicked) -> Node | None:
        """A watch on a deleted node itself hears only of a call on its true inode."""
        node = self._rows.find_node(step.node.id) if step.action == DELETE else None
        return node if node and not node.links and self._inodes.nodes.has(node.inode) else None

    def _truth(self, parent: int, name: bytes) -> bytes | int | None:
        """For other processes. If the kernel cached it, the mimic would not get to ask."""
        if (parent, name) not in self._names:
            return None
        node = self._rows.child(self._inodes.nodes[parent], name)
        return self._entry(node) if node else errno.ENOENT

    def _entry(self, node: Node) -> bytes:
        head = _UNCACHED_ENTRY.pack(node.inode, self._inodes.generation(node))
        body = replies.attributes(self._current(node), head)
        self._inodes.remember(node)
        return body

    def _stand_in_node(self, step: Mimicked) -> Node:
        mode = (S_IFDIR if step.node.is_folder else S_IFREG) | 0o700
        uid, gid = os.geteuid(), os.getegid()
        return replace(step.node, inode=self._stand_in, mode=mode, links=1, uid=uid, gid=gid)

    def _stand_in_entry(self, step: Mimicked) -> bytes:
        head = _UNCACHED_ENTRY.pack(self._stand_in, 0)
        return replies.attributes(self._stand_in_node(step), head)

    def _getattr(self, inode: int, _: bytes) -> bytes | None:
        if self._step and inode == self._stand_in:
            return replies.attributes(self._stand_in_node(self._step), _UNCACHED)
        return None

    def _setattr(self, inode: int, _: bytes) -> bytes:
        return replies.attributes(self._current(self._rows.node(self._inodes.nodes[inode])))

    def _make(self, _: int, body: bytes) -> bytes | int:
        step = self._step
        if step is None or step.action != CREATE or S_ISFIFO(_MODE.unpack_from(body)[0]):
            return errno.EPERM
        self._names = []
        return self._stand_in_entry(step)

    def _remove(self, *_: object) -> bytes | int:
        """Unless the kernel has asked for each name, it would take a true one away."""
        if not self._names or self._shown != set(self._names):
            return errno.EPERM
        if self._removed and self._rows.node(self._removed.id).links:  # It has just come back.
            return errno.EPERM
        self._names = []
        self._inodes.retire(self._removed)
        return b""

    def _open(self, *_: object) -> bytes:
        self._open_files += 1
        return replies.opened(_HANDLE, replies.KEEP_CACHE)

    def _release(self, number: int) -> bytes | None:
        if number != _HANDLE:
            return None
        self._open_files -= 1
        if self._pid is None:
            self.end()
        return b""
