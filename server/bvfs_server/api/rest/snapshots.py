"""Snapshots in REST."""

from datetime import datetime
from typing import Self

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict

from bvfs.model.records import Snapshot
from bvfs_server.api.context import TheCaller, TheServer
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.services.files import snapshots

router = APIRouter(prefix="/v1/snapshots", tags=["files"])


class NewSnapshot(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str


class SnapshotShape(Shape):
    name: str
    seq: int
    time: datetime

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        return cls(name=snapshot.name, seq=snapshot.seq, time=moment(snapshot.time))


@router.get("")
def list_snapshots(server: TheServer, caller: TheCaller) -> list[SnapshotShape]:
    """Newest first."""
    return list(map(SnapshotShape.of, snapshots.every(server, caller)))


@router.post("", status_code=201)
def take_snapshot(server: TheServer, caller: TheCaller, new: NewSnapshot) -> SnapshotShape:
    """Names the present moment of the whole space."""
    return SnapshotShape.of(snapshots.take(server, caller, new.name))


@router.delete("/{name}", status_code=204)
def delete_snapshot(server: TheServer, caller: TheCaller, name: str) -> None:
    """What only it kept can then be pruned."""
    snapshots.delete(server, caller, name)
