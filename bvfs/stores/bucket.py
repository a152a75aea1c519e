"""What the stores behind HTTP have in common."""

import errno
import hashlib
import logging
import re
from abc import ABC, abstractmethod
from typing import NamedTuple
from urllib.parse import urlsplit

from bvfs.model.text import shown
from bvfs.stores.protocol import (
    ShortObject,
    StoreError,
    StoreRefused,
    StoreUnavailable,
    checked_key,
)

CONNECTIONS = 32
_PASSING_STATUSES = (408, 429)
_FULL_STATUS = 507
_FULL_CODES = ("XMinioAdminBucketQuotaExceeded", "QuotaExceeded")  # The second is Ceph's.
_CONTENT_RANGE = re.compile(r"bytes (\d+)--?\d+/(\d+)")  # An empty object may end at -1.


class BucketAddress(NamedTuple):
    scheme: str
    bucket: str
    prefix: str
    """Empty, or it ends in a slash."""

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.prefix}".removesuffix("/")


class Tuning(NamedTuple):
    """The times are seconds of silence: a transfer that moves may take as long as it needs."""

    connect_seconds: float = 3
    read_seconds: float = 10
    upload_seconds: float = 30
    """Longer, because the reply waits for buffers on the way to drain, and for the store's disk."""

    part_size: int = 16 << 20
    page_size: int = 1000
    region: str = ""
    storage_class: str = ""
    """Of the objects that are written. If these two are empty, the provider's defaults hold."""


DEFAULT_TUNING = Tuning()


class BucketStore(ABC):
    """An SDK's errors may quote a key or a signed URL, so adapters neither show nor chain them."""

    def __init__(self, location: BucketAddress, tuning: Tuning = DEFAULT_TUNING) -> None:
        self.url = location.url
        self._location = location
        self._tuning = tuning
        for library in ("azure", "botocore", "urllib3"):  # Their logs quote the same.
            logging.getLogger(library).setLevel(logging.CRITICAL)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        # HTTP has no empty range, so a read that may be empty takes the byte before it too.
        start = offset if length else max(offset - 1, 0)
        needed = offset + (length or 0)
        data = self._fetch(key, start, None if length is None else max(needed, 1))
        if start + len(data) < needed:
            raise ShortObject(self.url, key, needed)
        return data[offset - start :][:length]

    @abstractmethod
    def _fetch(self, key: str, start: int, end: int | None) -> bytes:
        """The bytes from `start` up to `end`, fewer only where the object ends."""

    def _name(self, key: str) -> str:
        return self._location.prefix + checked_key(key)

    def _check_range(self, data: bytes, content_range: str, start: int, end: int | None) -> None:
        """Raise unless the reply is all that the object holds of the range."""
        stated = _CONTENT_RANGE.fullmatch(content_range)
        if not stated or int(stated[1]) != start:
            raise StoreUnavailable(self.url, "it answered with other bytes than were asked for")
        size = int(stated[2])
        if start + len(data) != min(end or size, size):
            raise StoreUnavailable(self.url, "its reply was cut short")

    def _require_sound(self, is_sound: bool) -> None:
        # The SDKs take any 200 for success, even a login page.
        if not is_sound:
            raise StoreUnavailable(self.url, "its reply is incomplete, or is not from a store")

    def _unexpected(self, status: int, code: str) -> StoreError:
        why = f"it answered {status} {shown(code[:60])}".rstrip()
        if status == _FULL_STATUS or code in _FULL_CODES:
            return StoreUnavailable(self.url, f"it is full ({why})", errno.ENOSPC)
        if status >= 500 or status < 300 or status in _PASSING_STATUSES:
            return StoreUnavailable(self.url, why)
        return StoreRefused(self.url, why, "Check the endpoint, the region and the bucket")

    def _check_endpoint(self, endpoint: str) -> None:
        if urlsplit(endpoint).scheme not in ("http", "https") or "@" in endpoint:
            raise self._bad_endpoint()

    def _bad_endpoint(self) -> StoreRefused:
        why = "its endpoint is not an HTTP address, or holds credentials"
        return StoreRefused(self.url, why, "Write the endpoint as https://HOST or http://HOST:PORT")


def host_of(endpoint: str) -> str:
    """The part of an address that is safe to show."""
    return shown(urlsplit(endpoint).netloc.rpartition("@")[2])


def md5(data: bytes) -> bytes:
    """The one checksum that every store verifies."""
    return hashlib.md5(data, usedforsecurity=False).digest()
