"""The service `Storage`. Each method takes its request, and gives the fields of its reply."""

from dataclasses import dataclass
from typing import Any

from bvfs.protocol import wire
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server
from bvfs_server.services.sync import storage


@dataclass(frozen=True)
class Storage:
    server: Server
    caller: Caller

    def Negotiate(self, asked: Any) -> dict[str, Any]:
        hashes = wire.Negotiate(tuple(asked.chunks), tuple(asked.pages))
        return storage.negotiate(self.server, self.caller, hashes)._asdict()

    def Presign(self, asked: Any) -> dict[str, Any]:
        pack = wire.Presign(asked.pack, asked.size)
        return self._fields(storage.presign(self.server, self.caller, pack))

    def Commit(self, asked: Any) -> None:
        storage.commit(self.server, self.caller, wire.CommitPack(asked.pack))

    def Resolve(self, asked: Any) -> dict[str, Any]:
        found = storage.resolve(self.server, self.caller, wire.Resolve(tuple(asked.chunks)))
        return {
            "locations": [location._asdict() for location in found.locations],
            "packs": [{"pack": pack, "signed": self._fields(url)} for pack, url in found.packs],
        }

    def _fields(self, signed: wire.Signed) -> dict[str, Any]:
        origin = self.server.settings.public_url if signed.url.startswith("/") else None
        return {"url": (origin or "") + signed.url, "headers": dict(signed.headers)}
