"""A vault's store as a command sees it: through the process that has the credentials."""

import errno
from collections.abc import Iterator
from typing import NoReturn

from bvfs.control.client import Client
from bvfs.model.errors import BvfsError
from bvfs.stores.protocol import Abilities, MissingObject, ShortObject, StoredObject


class RelayedStore:
    """For one thread, and only for reading."""

    abilities = Abilities(enforces_if_absent=False, local=False)

    def __init__(self, url: str, client: Client) -> None:
        self.url, self._client = url, client

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        data = self._client.read_object(key, offset, length)
        if isinstance(data, bytes):
            return data
        if data == MissingObject.__name__:
            raise MissingObject(self.url, key)
        raise ShortObject(self.url, key, offset + (length or 0))

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        return (StoredObject(*found) for found in self._client.list_objects(prefix))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise BvfsError(errno.EROFS, "Only the process that holds a vault changes its store")

    put = put_file = delete = abort_uploads = _refuse
