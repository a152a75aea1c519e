"""How often one may ask, and how often one may guess."""

from collections.abc import Iterator
from contextlib import contextmanager

from bvfs_server.errors import TooOften
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server

GUESSES = 10  # At one password, from one address.
GUESSES_IN_ALL = 100  # At one password from anywhere, and from one address at any.
_GUESS_SECONDS = 300


def count_request(server: Server, caller: Caller, kind: str = "requests") -> None:
    """Each user of an organisation, and each link, has an allowance of its own for each kind."""
    if limit := server.settings.requests_per_minute:
        _count(server, f"{kind}:{caller.organisation}:{caller.account}", limit, 60, kind)


@contextmanager
def guessing(
    server: Server, target: str, address: str, what: str = "wrong passwords"
) -> Iterator[None]:
    """A guess counts before it is tried, so that many at once gain nothing. A right one is free."""
    limits = {
        f"guesses:{address} at {target}": GUESSES,
        f"guesses:from {address}": GUESSES_IN_ALL,
        f"guesses:at {target}": GUESSES_IN_ALL,
    }
    for key, limit in limits.items():
        _count(server, key, limit, _GUESS_SECONDS, what)
    yield
    for key in limits:
        server.ephemera.count(key, -1, _GUESS_SECONDS)


def _count(server: Server, key: str, limit: int, seconds: int, what: str) -> None:
    count, left = server.ephemera.count(key, 1, seconds)
    if count > limit:
        raise TooOften(what, max(left, 1))
