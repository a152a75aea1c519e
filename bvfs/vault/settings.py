"""A vault's settings, and the file that holds them."""

import errno
import json
from pathlib import Path
from typing import NamedTuple

from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.ids import new_id
from bvfs.model.text import shown

FORMAT = 1
HASHES = ("blake3", "sha256")
CHUNKINGS = ("cdc", "whole")


class Settings(NamedTuple):
    id: str
    device: str
    store: str | None = None  # A URL, or None for the store in the vault's folder.
    hash: str = HASHES[0]
    chunking: str = CHUNKINGS[0]
    key: str | None = None  # An encrypted vault's, wrapped by its passphrase.
    scratch: list[str] | None = None  # Patterns in gitignore syntax, or None for the default ones.


def fresh() -> Settings:
    """The defaults, with new ids. Choose others with `_replace`."""
    return Settings(id=new_id().hex(), device=new_id().hex())


def encode(settings: Settings) -> bytes:
    return json.dumps({"format": FORMAT, **settings._asdict()}, indent=2).encode() + b"\n"


def load(path: Path) -> Settings:
    try:
        fields = json.loads(path.read_bytes())
        if (found := fields.pop("format")) > FORMAT:
            raise NewerFormat(f"The vault {shown(str(path.parent))}", found, FORMAT)
        loaded = Settings(**fields)
        if loaded.hash not in HASHES or loaded.chunking not in CHUNKINGS:
            raise ValueError("the hash or the chunking is of no known kind")
        return loaded
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"The settings in {shown(str(path))} cannot be read: {error}"
        raise BvfsError(errno.EINVAL, cause, "Correct that file") from error
