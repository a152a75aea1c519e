"""A vault's settings, and the file that holds them."""

import errno
import json
from pathlib import Path
from typing import NamedTuple

from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.text import shown

FORMAT = 1


class Settings(NamedTuple):
    id: str
    device: str


def encode(settings: Settings) -> bytes:
    return json.dumps({"format": FORMAT, **settings._asdict()}, indent=2).encode() + b"\n"


def load(path: Path) -> Settings:
    try:
        fields = json.loads(path.read_bytes())
        if (found := fields.pop("format")) > FORMAT:
            raise NewerFormat(f"The vault {shown(str(path.parent))}", found, FORMAT)
        return Settings(**fields)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"The settings in {shown(str(path))} cannot be read: {error}"
        raise BvfsError(errno.EINVAL, cause, "Correct that file") from error
