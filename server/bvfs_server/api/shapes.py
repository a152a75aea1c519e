"""What the Files service answers. REST sends these as JSON, and gRPC as messages of like fields."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, Self
from uuid import UUID

from pydantic import BaseModel, Field

from bvfs.model.units import SECOND
from bvfs.namespace import file_types, paths
from bvfs.namespace.history.events import Event
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing, file_status, history, uploads
from bvfs_server.services.pages import ListPage
from bvfs_server.services.server import Server

_EPOCH = datetime.fromtimestamp(0, UTC)
_FIRST, _LAST = -62_135_596_800 * SECOND, 253_402_300_799 * SECOND  # The years 1 to 9999.
NEXT = Field(description="The cursor of the next page, or null after the last.")


def moment(ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=min(max(ns, _FIRST), _LAST) // 1000)


def text_of(name: bytes) -> str:
    return name.decode(errors="replace")


class Shape(BaseModel):
    """OpenAPI names `NodeShape` plain `Node`, which in the code is another class's name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__name__ = cls.__qualname__ = cls.__name__.removesuffix("Shape")


class NodeShape(Shape):
    id: UUID
    path: str
    name: str
    kind: Literal["file", "folder", "symlink", "special"]
    size: int
    modified: datetime
    etag: str
    mime_type: str | None = Field(description="A file's, by its name.")
    type: str = Field(description=f"One of: {', '.join(file_types.TYPES)}.")
    slug: str = Field(description="Safe in a URL, and unique in its folder.")
    status: str = Field(
        description="`processing` until search has read it, `damaged` if bytes are bad, or `ready`."
    )
    local: bool = Field(description="Its bytes are in a folder of the server, not only a bucket.")
    target: str | None = Field(description="A symbolic link's.")

    @classmethod
    def of(cls, server: Server, caller: Caller, item: browsing.TreeItem) -> Self:
        return cls.each(server, caller, [item])[0]

    @classmethod
    def each(cls, server: Server, caller: Caller, items: Sequence[browsing.TreeItem]) -> list[Self]:
        found = zip(items, file_status.of_items(server, caller.tenant, items), strict=True)
        return [cls._of(item, *state) for item, state in found]

    @classmethod
    def _of(cls, item: browsing.TreeItem, status: str, local: bool) -> Self:
        path, node = item
        other: Literal["symlink", "special"] = "symlink" if node.is_symlink else "special"
        return cls(
            id=UUID(bytes=node.id),
            path=text_of(path),
            name=text_of(paths.split(path)[1]),
            kind="file" if node.is_file else "folder" if node.is_folder else other,
            size=node.size,
            modified=moment(node.mtime),
            etag=item.etag,
            mime_type=file_types.mime_type(path) if node.is_file else None,
            type=file_types.type_of(path, node),
            slug=file_types.slug(paths.split(path)[1]),
            status=status,
            local=local,
            target=text_of(node.target) if node.target else None,
        )


class Nodes(BaseModel):
    items: list[NodeShape]
    next: str | None = NEXT

    @classmethod
    def of(cls, server: Server, caller: Caller, page: ListPage[browsing.TreeItem]) -> Self:
        return cls(items=NodeShape.each(server, caller, page.items), next=page.next)


class VersionShape(Shape):
    version: int
    size: int
    time: datetime
    author: str
    hash: str | None = Field(description="The BLAKE3 hash of the whole, where it is known.")
    pruned: bool
    app_data: Any

    @classmethod
    def of(cls, found: history.Saved) -> Self:
        number, version, app_data = found
        return cls(
            version=number,
            size=version.size,
            time=moment(version.time),
            author=version.author,
            hash=version.digest.hex() if version.digest and version.content else None,
            pruned=version.content is None,
            app_data=app_data,
        )


class Versions(BaseModel):
    items: list[VersionShape]
    next: str | None = NEXT

    @classmethod
    def of(cls, page: ListPage[history.Saved]) -> Self:
        return cls(items=[VersionShape.of(item) for item in page.items], next=page.next)


class TrashedShape(Shape):
    node: NodeShape
    time: datetime
    author: str = Field(description="Who deleted it.")


class Trash(BaseModel):
    items: list[TrashedShape]
    next: str | None = NEXT
    left_out: int = Field(0, description="Files of scratch and .git on this page, up to 1,000.")

    @classmethod
    def of(cls, server: Server, caller: Caller, page: history.TrashPage) -> Self:
        nodes = NodeShape.each(server, caller, [each.item for each in page.items])
        items = [
            TrashedShape(node=node, time=moment(each.time), author=each.author)
            for node, each in zip(nodes, page.items, strict=True)
        ]
        return cls(items=items, next=page.next, left_out=page.left_out)


class PurgedShape(Shape):
    files: int
    versions: int
    spared: int = Field(description="Versions that a snapshot or a fork keeps.")


class ChangeShape(Shape):
    seq: int
    time: datetime
    author: str
    change: str = Field(description="added, modified, deleted, renamed or attributes.")
    path: str
    old_path: str | None

    @classmethod
    def of(cls, event: Event) -> Self:
        return cls(
            seq=event.change.seq,
            time=moment(event.change.time),
            author=event.change.author,
            change=str(event.kind),
            path=text_of(event.path),
            old_path=None if event.old_path == event.path else text_of(event.old_path),
        )


class Changes(BaseModel):
    items: list[ChangeShape]
    cursor: str = Field(description="Where to go on from, also when there are no items.")
    more: bool

    @classmethod
    def of(cls, happened: history.Happened) -> Self:
        items = [ChangeShape.of(event) for event in happened.events]
        return cls(items=items, cursor=happened.cursor, more=happened.more)


class PartShape(Shape):
    offset: int
    size: int
    url: str = Field(description="PUT exactly these bytes here, with no token.")


class UploadShape(Shape):
    upload_id: UUID
    url: str | None = Field(description="That of the only part, if there is just one.")
    parts: list[PartShape]
    expires: datetime

    @classmethod
    def of(cls, server: Server, caller: Caller, upload: uploads.Upload, origin: str) -> Self:
        """`origin` goes before the URLs that are on the server itself."""
        parts = [
            PartShape(offset=offset, size=size, url=origin + url if url.startswith("/") else url)
            for offset, size, url in uploads.signed_parts(server, caller, upload)
        ]
        return cls(
            upload_id=upload.id,
            url=parts[0].url if len(parts) == 1 else None,
            parts=parts,
            expires=moment(upload.created + uploads.upload_lifetime(server, caller.tenant)),
        )
