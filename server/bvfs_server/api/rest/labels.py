"""Tags, metadata, links and `find` in REST."""

from typing import Annotated, Self

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from bvfs.namespace import find
from bvfs.namespace.labels.labels import LabelFilter
from bvfs.namespace.labels.links import Edge
from bvfs_server.api.context import NodeName, TheCaller, ThePage, TheRef, TheServer, ref_of
from bvfs_server.api.rest.nodes import Where
from bvfs_server.api.shapes import Nodes, Shape
from bvfs_server.services.files import labels

router = APIRouter(prefix="/v1", tags=["labels"])
_NODE = "/nodes/{nodeId}"
Several = Annotated[tuple[str, ...], Query(max_length=32)]


class Colour(BaseModel):
    color: str | None


class Tag(Colour):
    tag: str


class CountedTag(Tag):
    count: int


class LabelsShape(Shape):
    tags: list[Tag]
    meta: dict[str, str]

    @classmethod
    def of(cls, found: labels.Labels) -> Self:
        tags = [Tag(tag=tag, color=colour) for tag, colour in found.tags.items()]
        return cls(tags=tags, meta=found.meta)


class LabelChanges(BaseModel):
    model_config = ConfigDict(extra="forbid")

    add_tags: list[str] = []
    remove_tags: list[str] = []
    meta: dict[str, str | None] = Field({}, description="A value of null removes the key.")


class NewLink(Where):
    path: str = Field("", description="The target, from `parent`. Empty for that node itself.")
    relation: str = ""


class LinkShape(Shape):
    path: str | None = Field(description="The other end. Null if the link leads to nothing.")
    kind: str = Field(description="manual, markdown or wiki.")
    text: str = Field(description="The relation, or the target as it is written.")

    @classmethod
    def of(cls, end: bytes | None, edge: Edge) -> Self:
        path = None if end is None else end.decode(errors="replace")
        return cls(path=path, kind=edge.kind, text=edge.text)


@router.get(f"{_NODE}/labels")
def get_labels(server: TheServer, caller: TheCaller, ref: TheRef) -> LabelsShape:
    return LabelsShape.of(labels.of_node(server, caller, ref))


@router.patch(f"{_NODE}/labels")
def change_labels(
    server: TheServer, caller: TheCaller, ref: TheRef, asked: LabelChanges
) -> LabelsShape:
    """Changes tags and metadata, in one transaction."""
    changes = asked.add_tags, asked.remove_tags, asked.meta
    return LabelsShape.of(labels.change(server, caller, ref, *changes))


@router.get(f"{_NODE}/tags")
def list_tags(server: TheServer, caller: TheCaller, ref: TheRef) -> list[CountedTag]:
    """The tags in use at or under it."""
    found = labels.tags_below(server, caller, ref)
    return [CountedTag(tag=tag, color=colour, count=count) for tag, colour, count in found]


@router.put("/tags/{tag}", status_code=204)
def colour_tag(server: TheServer, caller: TheCaller, tag: str, new: Colour) -> None:
    labels.colour(server, caller, tag, new.color)


@router.get(f"{_NODE}/links")
def list_links(server: TheServer, caller: TheCaller, ref: TheRef) -> list[LinkShape]:
    return [LinkShape.of(e.target, e) for e in labels.edges(server, caller, ref, backwards=False)]


@router.get(f"{_NODE}/backlinks")
def list_backlinks(server: TheServer, caller: TheCaller, ref: TheRef) -> list[LinkShape]:
    return [LinkShape.of(e.source, e) for e in labels.edges(server, caller, ref, backwards=True)]


@router.post(f"{_NODE}/links", status_code=204)
def add_link(server: TheServer, caller: TheCaller, ref: TheRef, new: NewLink) -> None:
    labels.link(server, caller, ref, new.ref, new.relation)


@router.delete(f"{_NODE}/links", status_code=204)
def remove_link(
    server: TheServer, caller: TheCaller, ref: TheRef, to: str = "", parent: NodeName = "root"
) -> None:
    """Removes a link that was set by hand. `to` is the target's path, from `parent`."""
    labels.unlink(server, caller, ref, ref_of(parent, to))


@router.get(f"{_NODE}/find", name="find")
def find_nodes(
    server: TheServer,
    caller: TheCaller,
    ref: TheRef,
    page: ThePage,
    tag: Several = (),
    meta: Several = (),
    type: Several = (),
    name: Annotated[str | None, Query(max_length=255, description="A glob.")] = None,
) -> Nodes:
    """What lies under it and has every tag, every KEY or KEY=VALUE, and any of the types."""
    types = tuple(map(find.normal_type, type))
    query = find.Query(LabelFilter.parse(tag, meta), name, types=types)
    return Nodes.of(server, caller, labels.matching(server, caller, ref, query, *page))
