"""Proof that the database still has what it told a device.

A receipt is random, and is committed no earlier than what it stands for. Postgres can only lose
its last commits, so while the receipt is there, so is all before it. It needs no journal.
"""

import os
from collections.abc import Iterable

from bvfs_server.db.session import DbSession
from bvfs_server.errors import OutOfStep
from bvfs_server.services.accounts.callers import Caller


def viewer_of(caller: Caller, device: bytes) -> bytes:
    """Members share the tree's receipts. Those would tell a guest of work outside its shares."""
    return device if caller.is_guest else b""


def issue(session: DbSession, viewer: bytes, seq: int) -> bytes:
    """For all that is committed so far, and this transaction."""
    add = "INSERT INTO receipt (id, viewer, epoch, seq) SELECT ?, ?, epoch, ? FROM head"
    session.query(add, receipt := os.urandom(16), viewer, seq)
    return receipt


def for_seq(session: DbSession, viewer: bytes, seq: int) -> bytes:
    """For the viewer's history up to this seq."""
    sql = """SELECT id FROM receipt
        WHERE viewer = ? AND seq = ? AND epoch = (SELECT epoch FROM head) LIMIT 1"""
    found = session.one(sql, viewer, seq)
    return bytes(found[0]) if found else issue(session, viewer, seq)


def known(session: DbSession, receipts: Iterable[bytes]) -> tuple[bytes, ...]:
    found = session.query("SELECT id FROM receipt WHERE id = ANY(?::bytea[])", list(receipts))
    return tuple(receipt for (receipt,) in found)


def require(session: DbSession, receipt: bytes) -> None:
    if receipt and not known(session, [receipt]):
        raise OutOfStep("The server has lost changes that this mount has seen")
