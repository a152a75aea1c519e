"""What every store does, and the ways in which it fails."""

import errno
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

# What all stores can hold alike. No part starts with a dot, so no key leaves a folder store.
_KEY = re.compile(r"[\w-][\w.-]{0,254}(?:/[\w-][\w.-]{0,254})*", re.ASCII)


class Abilities(NamedTuple):
    enforces_if_absent: bool
    """Of two racing `put(if_absent=True)`, one fails. Otherwise the store only looks first.

    A store may have to try one such `put` before it can promise this.
    """

    local: bool
    """Reading costs no more than reading a disk cache would."""


class StoredObject(NamedTuple):
    key: str
    size: int


class Store(Protocol):
    """Objects by key. Every method blocks, and may be called from any thread.

    A key is made of letters, digits, `_`, `-` and `.`, in parts joined by `/`. No part starts with
    a dot, and no key is a folder of another. Any method may raise `StoreUnavailable` or
    `StoreRefused`; after `StoreUnavailable`, a change may or may not have happened.
    """

    @property
    def url(self) -> str:
        """Where the store is. It holds no credentials."""

    @property
    def abilities(self) -> Abilities: ...

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        """Store all of `data`, durably, or none. With `if_absent`, may raise `ObjectExists`."""

    def put_file(self, key: str, path: Path) -> None:
        """Like `put`, in bounded memory. The file stays; a fault in opening it is an `OSError`."""

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """Exactly `length` bytes, or all from `offset`. Raises `MissingObject` or `ShortObject`."""

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        """The objects whose keys start with `prefix`, each once, in any order."""

    def delete(self, key: str) -> None:
        """Remove the object, if it is there."""

    def abort_uploads(self, older_than_ns: int) -> int:
        """Drop unfinished uploads from before this moment (since the epoch), and count them."""


class StoreError(BvfsError):
    """Any failure that a store reports."""


class MissingObject(StoreError):
    def __init__(self, url: str, key: str) -> None:
        cause = f"The store {shown(url)} has no object {key}"
        super().__init__(errno.EIO, cause, "Run `bvfs check` to see what is affected")


class ShortObject(StoreError):
    """The object itself ends early. A reply that was cut short is `StoreUnavailable`."""

    def __init__(self, url: str, key: str, end: int) -> None:
        cause = f"Object {key} in the store {shown(url)} is shorter than {end} bytes"
        super().__init__(errno.EIO, cause, "Run `bvfs check --data` to list the damaged files")


class ObjectExists(StoreError):
    def __init__(self, url: str, key: str) -> None:
        cause = f"The store {shown(url)} already has an object {key}"
        super().__init__(errno.EEXIST, cause, "Check whether another vault writes to this store")


class StoreUnavailable(StoreError):
    """A fault that may pass, so the request is worth repeating."""

    def __init__(self, url: str, why: str, code: int = errno.EIO) -> None:
        cause = f"The store {shown(url)} is unavailable: {why}"
        remedy = "Make room in it" if code == errno.ENOSPC else "Check that it can be reached"
        super().__init__(code, cause, f"{remedy}, then try again")


class StoreRefused(StoreError):
    """A fault that stays until someone corrects the address, the credentials or the rights."""

    def __init__(self, url: str, why: str, next_step: str) -> None:
        super().__init__(errno.EIO, f"Cannot use the store {shown(url)}: {why}", next_step)


def is_key(text: str) -> bool:
    return _KEY.fullmatch(text) is not None


def checked_key(key: str) -> str:
    if not is_key(key):
        raise ValueError(f"{key!r} is not a store key")
    return key
