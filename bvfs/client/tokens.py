"""The tokens that `bvfs login` keeps for servers."""

import errno
import os
import re
from pathlib import Path
from urllib.parse import quote

from platformdirs import user_config_path

from bvfs.model.decoding import saved_value
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


def token_for(url: str) -> str:
    if token := os.environ.get("BVFS_TOKEN"):
        return checked(token, "The token in BVFS_TOKEN")
    try:
        return checked(
            saved_value(_file(url).read_bytes()), f"The token in {shown(str(_file(url)))}"
        )
    except FileNotFoundError:
        cause = f"There is no token for {url}"
        next_step = f"Run `bvfs login {url}`, or set BVFS_TOKEN"
        raise BvfsError(errno.EKEYREJECTED, cause, next_step) from None


def checked(token: str, what: str = "The token") -> str:
    if not re.fullmatch("[!-~]+", token := token.strip()):
        cause = f"{what} is empty, or has characters that no token has"
        raise BvfsError(errno.EKEYREJECTED, cause, "Copy it again")
    return token


def remember(url: str, token: str) -> Path:
    path = _file(url)
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    write_atomically(path, token.encode())
    return path


def _file(url: str) -> Path:
    return user_config_path("bvfs") / "tokens" / quote(url, safe="")
