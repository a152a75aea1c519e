"""What a vault takes, and what a budget would do to it, for the commands that show it."""

import logging

from bvfs.catalog import scans
from bvfs.commands.replica_check import Survey
from bvfs.content.reader import Reader
from bvfs.control.session import Session
from bvfs.folder import footprint
from bvfs.folder.footprint import VaultSize
from bvfs.folder.storage import store_of
from bvfs.model.errors import BvfsError
from bvfs.model.records import PackState
from bvfs.stores.protocol import StoredObject, StoreUnavailable
from bvfs.stores.retrying import probe
from bvfs.upkeep import budget

log = logging.getLogger(__name__)


def locating_reader(session: Session) -> Reader:
    """It knows where each chunk is stored. The session's rows must hold still meanwhile."""
    return Survey(session) if session.settings.is_replica else session.reader


def taken_by(session: Session) -> VaultSize:
    """For a replica, only its folder. Of a store that is out of reach, only the known packs."""
    if session.settings.is_replica:
        return footprint.of_folder(session.folder)
    try:
        return footprint.of_vault(session.folder, lambda: _listing(session))
    except BvfsError as error:
        log.warning("bvfs: %s. Of the store, only its packs are counted.", error.cause)
    packs = sum(p.size for p in scans.packs(session.rows) if p.state is PackState.COMMITTED)
    return footprint.of_folder(session.folder).with_store(packs, packs)


def _listing(session: Session) -> list[StoredObject]:
    """It takes no passphrase, and does not wait for a store that is offline."""
    if client := session.connected():
        if not client.status()["online"]:
            raise StoreUnavailable(str(session.settings.store), "it is offline")
        return [StoredObject(*each) for each in client.list_objects("")]
    probe(store := store_of(session.folder, session.settings))
    return list(store.list(""))


def outlook_of(session: Session, limit: int) -> budget.Outlook:
    """A server counts only chunks against a budget."""
    session.settle()
    taken = None if session.settings.is_replica else taken_by(session)
    overhead = (taken.overhead, taken.shrinking) if taken else (0, 0)
    with session.rows.steady():
        return budget.survey(locating_reader(session), session.settings.scratch, limit, *overhead)
