"""A vault's settings, and the file that holds them."""

import errno
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bvfs.client.addresses import is_server
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.ids import new_id
from bvfs.model.limits import GIB
from bvfs.model.text import shown
from bvfs.model.units import match_age, parse_size
from bvfs.namespace.config import TreeConfig

FORMAT = 1
HASHES = ("blake3", "sha256")
CHUNKINGS = ("cdc", "whole")
NO_EPOCH = 0  # That of a recovered copy, which does not own its store.
_IN_STORE = ("id", "hash", "chunking", "key")
_CONFIG = ("scratch", "unsynced", "retention", "budget", "indexing", "model")
_CASELESS = (*_IN_STORE, "device", "indexing")
INDEXINGS = ("background", "manual", "off")
DEFAULT_MODEL = "Xenova/all-MiniLM-L6-v2"


class VaultSettings(NamedTuple):
    id: str
    device: str
    store: str | None = None  # A URL, or None for the store in the vault's folder.
    hash: str = HASHES[0]
    chunking: str = CHUNKINGS[0]
    key: str | None = None  # An encrypted vault's, wrapped by its passphrase.
    scratch: list[str] | None = None  # Patterns in gitignore syntax, or None for the default ones.
    retention: str | None = None  # An age as it was typed, or None for ever.
    cache_size: int = 10 * GIB
    epoch: int = 1
    indexing: str | None = None  # One of INDEXINGS, or None for the default.
    model: str | None = None  # For semantic search: a name on the hub, or a folder's full path.
    name: str = ""  # A replica's device, as the names of its conflict copies show it.
    path: str = "/"  # The folder of the server's tree that a replica was made for.
    unsynced: list[str] | None = None  # Patterns, as for `scratch`. Only a replica heeds them.
    budget: str | None = None  # A size as it was typed, or None for no limit.

    @property
    def is_replica(self) -> bool:
        """Then its store is a server."""
        return self.store is not None and is_server(self.store)

    def for_store(self) -> dict[str, Any]:
        """Those that never change, and without which the store cannot be read."""
        return {name: getattr(self, name) for name in _IN_STORE}

    def for_status(self) -> dict[str, Any]:
        """A store's URL holds no credentials, so anyone may see these."""
        return {"store": self.store or "embedded", "encrypted": self.key is not None}

    def config(self) -> dict[str, Any]:
        """Those that `bvfs config` sets."""
        return {name: getattr(self, name) for name in _CONFIG}

    def of_tree(self) -> TreeConfig:
        """On a replica, a copy of the tenant's."""
        return TreeConfig(self.scratch, self.retention, self.unsynced, self.budget)

    def with_config(self, config: dict[str, Any]) -> "VaultSettings":
        """The inverse of `config`. It leaves out what only a later release understands."""
        known = (name for name in _CONFIG if name in config and _KINDS[name][0](config[name]))
        return self._replace(**{name: config[name] for name in known})

    @property
    def index_mode(self) -> str:
        """An index holds a vault's words in the clear, so an encrypted one has none by default."""
        return self.indexing or ("off" if self.key else "background")


def fresh() -> VaultSettings:
    """The defaults, with new ids. Choose others with `_replace`."""
    return VaultSettings(id=new_id().hex(), device=new_id().hex())


def host_name() -> str:
    """The default name of a device."""
    return re.sub(r"[^\w-]", "", os.uname().nodename.partition(".")[0], flags=re.ASCII) or "device"


def from_store(fields: dict[str, Any]) -> VaultSettings:
    """The inverse of `for_store`, for a new device. Raises ValueError or KeyError."""
    return checked(fresh()._replace(**{name: fields[name] for name in _IN_STORE}))


def encode(settings: VaultSettings) -> bytes:
    return json.dumps({"format": FORMAT, **settings._asdict()}, indent=2).encode() + b"\n"


def load(path: Path) -> VaultSettings:
    try:
        fields = json.loads(path.read_bytes(), object_pairs_hook=_in_lower_case)
        if not isinstance(fields, dict) or type(found := fields.pop("format", None)) is not int:
            raise ValueError("they have no 'format' number")
        if found > FORMAT:
            raise NewerFormat(f"The vault {shown(str(path.parent))}", found, FORMAT)
        for name in fields.keys() - set(VaultSettings._fields):
            raise ValueError(f"'{shown(name)}' is no setting")
        return checked(VaultSettings(**{"id": "", "device": "", **fields}))
    except (ValueError, RecursionError) as error:
        cause = f"The settings in {shown(str(path))} cannot be read: {error}"
        if isinstance(error, json.JSONDecodeError):
            cause += ". They are not JSON"
        next_step = "Correct that file, or `bvfs recover` the vault's store into a new folder"
        raise BvfsError(errno.EINVAL, cause, next_step) from error


def _in_lower_case(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for typed, value in pairs:
        if (name := typed.lower()) in fields:
            raise ValueError(f"'{shown(name)}' is there twice")
        is_word = name in _CASELESS and isinstance(value, str)
        fields[name] = value.strip().lower() if is_word else value
    return fields


def checked(settings: VaultSettings) -> VaultSettings:
    """People edit the file, so trust no value. Raises ValueError."""
    for name, (is_sound, wanted) in _KINDS.items():
        if not is_sound(getattr(settings, name)):
            raise ValueError(f"'{name}' should be {wanted}")
    return settings


def _is_id(value: object) -> bool:
    return isinstance(value, str) and re.fullmatch("[0-9a-fA-F]{32}", value) is not None


def _is_patterns(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)


def _is_age(value: object) -> bool:
    with suppress(BvfsError):
        return isinstance(value, str) and bool(match_age(value))
    return False


def _is_size(value: object) -> bool:
    with suppress(BvfsError):
        return isinstance(value, str) and bool(parse_size(value))
    return False


_KINDS: dict[str, tuple[Callable[[object], bool], str]] = {
    "id": (_is_id, "32 hexadecimal digits"),
    "device": (_is_id, "32 hexadecimal digits"),
    "store": (lambda value: isinstance(value, str | None), "a URL, or null"),
    "epoch": (lambda value: type(value) is int and value >= NO_EPOCH, "a whole number"),
    "name": (lambda value: isinstance(value, str), "text"),
    "path": (lambda value: isinstance(value, str), "text"),
    "hash": (HASHES.__contains__, " or ".join(HASHES)),
    "chunking": (CHUNKINGS.__contains__, " or ".join(CHUNKINGS)),
    "key": (lambda value: isinstance(value, str | None), "text, or null"),
    "scratch": (lambda value: value is None or _is_patterns(value), "a list of patterns, or null"),
    "unsynced": (lambda value: value is None or _is_patterns(value), "a list of patterns, or null"),
    "indexing": ((None, *INDEXINGS).__contains__, f"{', '.join(INDEXINGS)}, or null"),
    "model": (lambda value: isinstance(value, str | None), "text, or null"),
    "retention": (lambda value: value is None or _is_age(value), 'an age such as "90d", or null'),
    "budget": (lambda value: value is None or _is_size(value), 'a size such as "50G", or null'),
    "cache_size": (lambda value: type(value) is int and value >= 0, "a number of bytes"),
}
