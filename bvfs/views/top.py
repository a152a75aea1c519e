"""The `.bvfs` that every folder answers to."""

import json
from collections.abc import Callable, Iterator, Mapping
from stat import S_IFDIR, S_IFREG

from bvfs.catalog.rows import Rows
from bvfs.model.limits import VIEW_NAME
from bvfs.model.records import Node
from bvfs.views.history import History
from bvfs.views.past import At, Before, Past, Snapshots, TrashView
from bvfs.views.shortcuts import Search, Searches, Tags
from bvfs.views.view import View, made_up

README = b"""\
# .bvfs: this folder's past

This folder is on bvfs, a file system that keeps every save. Each folder has a read-only `.bvfs`,
which is never listed. To get something back, copy it out, or run `bvfs restore`.

| Path | Shows |
|---|---|
| `history/PATH/` | a file's versions as `1`, `2`, ..., each with its own time |
| `snapshots/NAME/` | the folder as it was at a snapshot |
| `at/WHEN/` | the folder as it was at `10m`, `3 days ago`, `2024-03-31T14:30` or `@SEQ` |
| `before/ID/` | the folder just before an activity that `bvfs timeline` lists |
| `trash/` | deleted files, in their old folders |
| `tags/TAG/` | symbolic links to the files that have a tag |
| `search/QUERY/` | symbolic links to the files that `bvfs search` finds |
| `forks/NAME/` | at the mount's top: the writable fork of a `bvfs exec --sandbox` |
| `status.json` | what `bvfs status --json` prints |
"""

Status = Callable[[], Mapping[str, object]]


class Top(View):
    """Its mode lets only the vault's owner in: the past holds what others may no longer read."""

    settled = True

    def __init__(self, folder: Node, status: Status, search: Search | None = None) -> None:
        super().__init__(made_up(folder.ctime, S_IFDIR | 0o500), "top", folder.id)
        self.folder = folder.id
        self._views: dict[bytes, View] = {
            b"README.md": TextFile(folder, "readme", lambda: README),
            b"at": At(folder),
            b"before": Before(folder),
            b"history": History(folder.id, b"", folder),
            b"snapshots": Snapshots(folder),
            b"status.json": TextFile(
                folder, "status", lambda: json.dumps(status()).encode() + b"\n"
            ),
            b"tags": Tags(folder),
            b"trash": TrashView(folder.id, b"", folder.ctime),
        }
        if search:
            self._views[b"search"] = Searches(folder, search)

    def child(self, rows: Rows, name: bytes) -> View | None:
        return self._views.get(name)

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        return iter(self._views.items())


class TextFile(View):
    """A file that is written anew for each reader."""

    def __init__(self, folder: Node, name: str, write: Callable[[], bytes]) -> None:
        super().__init__(made_up(folder.ctime, S_IFREG | 0o444), name, folder.id)
        self._write = write

    def content(self, rows: Rows) -> bytes:
        text = self._write()
        self.node.size = self.node.allocated = len(text)
        return text


class MountedMoment(Past):
    """The root of a mount of the past. Its `.bvfs` tells of that mount."""

    is_plain_data = False

    def __init__(self, root: Node, seq: int, status: Status) -> None:
        super().__init__(root, seq, "mount")
        self._top = Top(root, status)

    def child(self, rows: Rows, name: bytes) -> View | None:
        return self._top if name == VIEW_NAME else super().child(rows, name)
