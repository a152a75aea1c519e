"""URLs that move one object's bytes without a token: the store's own, or else the server's."""

import hmac
import time
from typing import Literal, NamedTuple
from urllib.parse import urlencode
from uuid import UUID

from bvfs.stores.s3 import S3Store
from bvfs_server.db.sites import HOME, Site
from bvfs_server.errors import Forbidden
from bvfs_server.services.server import Server

OBJECTS_PATH = "/v1/objects"
URL_SECONDS = 3600

Method = Literal["GET", "PUT"]


class Permit(NamedTuple):
    method: Method
    key: str  # In the whole store.
    size: int
    expires: int  # In seconds since 1970.

    def signature(self, server: Server) -> str:
        message = "\n".join(map(str, self)).encode(errors="replace")
        return server.sign(message).hex()

    def verify(self, server: Server, signature: str) -> None:
        is_ours = hmac.compare_digest(signature.encode(), self.signature(server).encode())
        if not is_ours or self.expires < time.time():
            raise Forbidden("The URL has expired, or was not signed here", "Ask for a new one")


def signed_url(
    server: Server, tenant: UUID, method: Method, key: str, size: int, site: Site = HOME
) -> str:
    """For an object of exactly `size` bytes. A URL on the server itself starts with `/`."""
    key, store = server.store_of(tenant).prefix + key, server.store_at(site).inner
    if server.settings.presign and isinstance(store, S3Store):
        return store.presign(key, URL_SECONDS, put_size=size if method == "PUT" else None)
    permit = Permit(method, key, size, int(time.time()) + URL_SECONDS)
    query = {"size": size, "expires": permit.expires, "signature": permit.signature(server)}
    return f"{OBJECTS_PATH}/{key}?{urlencode(query)}"
