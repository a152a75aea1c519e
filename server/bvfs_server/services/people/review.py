"""What an account has opened to others. After a reset, someone else may have done that."""

from typing import NamedTuple

from bvfs_server.db import organisations
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.backup import backups
from bvfs_server.services.people import directory
from bvfs_server.services.people.directory import Person
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import shares, spaces
from bvfs_server.services.sharing.shares import Share
from bvfs_server.services.sharing.spaces import ListedSpace


class AccountReview(NamedTuple):
    links: list[tuple[ListedSpace, Share]]
    grants: list[tuple[ListedSpace, Share]]
    invited: list[Person]  # Also those who have joined.


def of(pool: Pool, caller: Caller) -> AccountReview:
    """In all of the caller's spaces."""
    found = AccountReview([], [], [])
    for space in _own_spaces(pool, caller):
        with pool.session(space.id) as session:
            there = grants.caller_of(session, caller.account)
        for share in shares.every(pool, there):
            if share.creator == caller.email:
                (found.grants if share.user else found.links).append((space, share))
    _, people = directory.every(pool, caller)
    return found._replace(invited=[each for each in people if each.user.inviter == caller.email])


def revoke_links(server: Server, caller: Caller) -> None:
    """All that the caller has made, in all of their spaces."""
    own = [space.id for space in _own_spaces(server.pool, caller)]
    with organisations.managing(server.pool, caller.organisation) as session:
        for space in reversed(own):  # The first is locked for the shortest time.
            with organisations.within(session, space):
                head_of(session, lock=True)
                grants.revoke_links(session, caller.email, caller.account)
    backups.store_revocation(server, *own)


def _own_spaces(pool: Pool, caller: Caller) -> list[ListedSpace]:
    return [space for space in spaces.every(pool, caller) if space.role]
