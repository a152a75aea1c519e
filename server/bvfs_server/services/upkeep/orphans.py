"""Packs in the store that the database never heard of.

A crash leaves such packs. So does a database that lost its last commits, and then they hold the
bytes of saves that devices will send again.
"""

import time
from collections.abc import Collection

from bvfs.model.ids import PackId
from bvfs_server.db.session import Session
from bvfs_server.services.accounts import devices


def spared(session: Session, unnamed: Collection[PackId]) -> set[PackId]:
    """Of the packs with no row, those found since some device last proved its history."""
    let_go = {pack for (pack,) in session.query("SELECT pack FROM stray")}
    found, now = [pack for pack in unnamed if pack not in let_go], time.time_ns()
    session.query("DELETE FROM orphan WHERE pack <> ALL(?::bytea[])", found)
    add = """INSERT INTO orphan (pack, since) SELECT unnest(?::bytea[]), ?::bigint
        ON CONFLICT (pack) DO UPDATE SET since = least(orphan.since, excluded.since)"""
    session.query(add, found, now)
    if (heard := devices.all_heard_at(session)) is None:
        return set()
    return {pack for (pack,) in session.query("SELECT pack FROM orphan WHERE since > ?", heard)}
