"""Changes through the API ask for a group, since a device keeps a lease until it is wanted."""

import time
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from bvfs_server.db import leases
from bvfs_server.db.leases import Lease
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.admission.fencing import Leased
from bvfs_server.services.server import Server

_WAIT_SECONDS, _PAUSE_SECONDS = 5, 0.05

P = ParamSpec("P")
T = TypeVar("T")
_Change = Callable[Concatenate[Server, Caller, P], T]


def patient(change: _Change[P, T]) -> _Change[P, T]:
    """Makes a change again once the holders have let go. It still fails if one is busy."""

    @wraps(change)
    def asking(server: Server, caller: Caller, /, *args: P.args, **options: P.kwargs) -> T:
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                return change(server, caller, *args, **options)
            except Leased as refusal:
                if not _is_given_up(server, caller, refusal.held, deadline):
                    raise

    return asking


def _is_given_up(server: Server, caller: Caller, held: list[Lease], deadline: float) -> bool:
    while time.monotonic() < deadline:
        with server.pool.session(caller.tenant) as session:
            found = (leases.find(session, each.device, each.token) for each in held)
            held = [each for each in found if each and not each.has_lapsed]
            leases.want(session, held)
        if not held or any(each.is_busy for each in held):
            return not held
        time.sleep(_PAUSE_SECONDS)
    return False
