"""Stores by their URLs. Nothing here uses the network."""

import errno
import os
import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

from bvfs.model.errors import BvfsError, how_to_install
from bvfs.stores.bucket import DEFAULT_TUNING, BucketAddress, Tuning
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import Store, StoreRefused
from bvfs.stores.retrying import RetryingStore, probe

_FORMS = "Write it as file:///PATH, s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX"
_BUCKET = re.compile(r"[A-Za-z0-9][\w.-]{1,220}[A-Za-z0-9]", re.ASCII)
_BUCKET_NAMES = {"s3": _BUCKET, "gs": _BUCKET, "az": re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")}
_MAX_PREFIX_BYTES = 512  # Half of what S3 allows a key.


class BadStoreUrl(BvfsError):
    """It never quotes the URL, because a mistyped one may hold a secret anywhere."""

    def __init__(self, why: str, next_step: str = _FORMS) -> None:
        super().__init__(errno.EINVAL, f"The store's URL {why}", next_step)


def normal_url(url: str) -> str:
    """The one spelling of `url`, safe to save and to show. Raises `BadStoreUrl`."""
    place = _parse(url)
    return place.as_uri() if isinstance(place, Path) else place.url


def folder_of(url: str) -> Path | None:
    """The real path of a store that is a folder."""
    place = _parse(url)
    return Path(os.path.realpath(place)) if isinstance(place, Path) else None


def open_store(
    url: str, tuning: Tuning = DEFAULT_TUNING, *, existing: bool = False
) -> RetryingStore:
    """The store at `url`, with retries. A wrong bucket or key shows at the first request.

    An `existing` store whose folder is absent is unavailable, rather than empty.
    """
    return RetryingStore(_adapter(_parse(url), tuning, existing))


def prepare_store(url: str, tuning: Tuning = DEFAULT_TUNING) -> None:
    """Raise unless the store can be reached. A folder is made; a bucket must be there."""
    store = open_store(url, tuning)
    if isinstance(store.inner, FolderStore):
        store.inner.make_root()
    store.backoff.retry(lambda: probe(store))


def _adapter(place: Path | BucketAddress, tuning: Tuning, existing: bool) -> Store:
    if isinstance(place, Path):
        return FolderStore(place, existing=existing)
    # An SDK is slow to import, so only the vaults that use it pay for it.
    if place.scheme != "az":
        from bvfs.stores.s3 import S3Store

        return S3Store(place, tuning)
    try:
        from bvfs.stores.azure import AzureStore
    except ModuleNotFoundError as error:
        why = "the Azure SDK is not installed"
        raise StoreRefused(place.url, why, how_to_install("azure")) from error
    return AzureStore(place, tuning)


def _parse(url: str) -> Path | BucketAddress:
    scheme, separator, rest = url.partition("://")
    scheme = scheme.lower()
    if separator and scheme == "file":
        return _folder(rest)
    if not separator or scheme not in _BUCKET_NAMES:
        raise BadStoreUrl("is of no known kind")
    return _location(scheme, rest)


def _folder(rest: str) -> Path:
    host, slash, path = rest.partition("/")
    if not slash or host not in ("", "localhost"):
        raise BadStoreUrl("has no absolute path", "Write it as file:///PATH, with three slashes")
    name = os.fsdecode(unquote_to_bytes(os.fsencode(path)))
    if "\0" in name:
        raise BadStoreUrl("has a NUL in its path")
    return Path("/" + name.lstrip("/"))


def _location(scheme: str, rest: str) -> BucketAddress:
    if "@" in rest or "?" in rest:
        raise BadStoreUrl(
            "may not hold credentials or options",
            "Remove them, and set the provider's environment variables",
        )
    bucket, *folders = rest.split("/")
    if not _BUCKET_NAMES[scheme].fullmatch(bucket):
        raise BadStoreUrl("does not start with a valid name of a bucket or container")
    prefix = "".join(f"{folder}/" for folder in folders if folder)
    if not prefix.isprintable() or "\\" in prefix or {".", ".."} & set(folders):
        raise BadStoreUrl("has a control code, a backslash, `.` or `..` in its prefix")
    if len(prefix.encode()) > _MAX_PREFIX_BYTES:
        raise BadStoreUrl(f"has a prefix of over {_MAX_PREFIX_BYTES} bytes", "Choose a shorter one")
    return BucketAddress(scheme, bucket, prefix)
