"""Servers' addresses, as users type them."""

import errno
import re
from urllib.parse import urlsplit

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


def is_server(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def server_url(typed: str) -> str:
    try:
        url = urlsplit(typed)
        plain = url.port != 0 and not (url.query or url.fragment or "@" in url.netloc)
    except ValueError:
        plain = False
    if not (plain and is_server(typed) and url.hostname and re.fullmatch("[!-~]+", typed)):
        cause = f"'{shown(typed.rpartition('@')[2])}' is not a server's address"
        raise BvfsError(errno.EINVAL, cause, "Write it like https://files.example.org")
    return f"{url.scheme}://{url.netloc.lower()}{url.path.rstrip('/')}"
