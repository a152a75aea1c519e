"""Making a new replica: a vault's folder, filled with a server's rows."""

import errno
import os
from contextlib import closing

from bvfs.catalog.spill import DiskMap
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import provisional
from bvfs.catalog.transaction import Transaction
from bvfs.client.server_client import ServerClient
from bvfs.folder import lost_work
from bvfs.folder.create import holding_new, mark_unfinished, new_catalog, publish
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import Recovered
from bvfs.folder.settings import VaultSettings
from bvfs.folder.verification import needs_recovery
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT, Progress
from bvfs.protocol import replica_state, wire
from bvfs.protocol.loading import Loader
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.greeting import reset_copy_marker
from bvfs.replica.peer import hello_of
from bvfs.replica.pull import present

SHORT_PAST = 2000  # So many changes load in a moment.


def greet(client: ServerClient, chosen: VaultSettings, path: bytes = b"/") -> ReplicaState:
    """The state of a replica that has no rows yet."""
    return _state_after(client.call(wire.HELLO, hello_of(chosen, path)))


def _state_after(welcome: wire.Welcome) -> ReplicaState:
    # Another machine's user ids would lock an ordinary user out. The server decides on rights.
    owner = (os.geteuid(), os.getegid()) if os.geteuid() else None
    state = ReplicaState(welcome.tenant, welcome.top, owner, welcome.epoch, welcome.pushes)
    return state._replace(keys=(welcome.key,))


def join(folder: VaultFolder, chosen: VaultSettings, progress: Progress = SILENT) -> None:
    """`chosen.store` is the server. A long past comes later. A failure leaves no half vault."""
    assert chosen.store
    with closing(ServerClient(chosen.store)) as client:
        welcome = client.call(wire.HELLO, hello_of(chosen, os.fsencode(chosen.path)))
        state = _state_after(welcome)
        with holding_new(folder):
            mark_unfinished(folder)
            with new_catalog(folder.catalog, chosen) as catalog:
                catalog.run(provisional.add_tables)
                if welcome.head > SHORT_PAST:
                    state, config = present.load(catalog, client, state, welcome.head, progress)
                    # A mount of one folder pushes before its first pull would bring these.
                    chosen = chosen._replace(**config._asdict())
                if not state.lacks(past=False):
                    _pull(catalog, client, state, progress)
                catalog.sync()
            publish(folder, chosen)
            reset_copy_marker(folder.copy_witness)


def rejoin(folder: VaultFolder, progress: Progress = SILENT) -> Recovered:
    """Give a replica whose catalog is damaged the server's rows. A failure changes nothing."""
    chosen, scratch = folder.settings(), folder.path / "recovered.db"
    assert chosen.store
    with folder.held(patience=5), closing(ServerClient(chosen.store)) as client:
        if not needs_recovery(folder):
            raise BvfsError(errno.EEXIST, f"{folder} is a sound replica", "Mount it")
        state = greet(client, chosen, os.fsencode(chosen.path))
        with new_catalog(scratch, chosen) as catalog:
            catalog.run(provisional.add_tables)
            _pull(catalog, client, state, progress)
            catalog.sync()
            last = catalog.tx.change(catalog.tx.head())
        kept = lost_work.replace_catalog(folder, scratch)
    return Recovered(last.seq, last.time, [], None, [], str(kept))


def readdress(folder: VaultFolder, url: str) -> bool:
    """Have a replica use this address from now on. False if another tenant answers there."""
    with folder.held(patience=5), closing(ServerClient(url)) as client:
        chosen = folder.settings()
        with closing(Catalog(folder.catalog, bytes.fromhex(chosen.device))) as catalog:
            if greet(client, chosen).tenant != replica_state.load(catalog.tx).tenant:
                return False
        folder.change_setting("store", url)
    return True


def _pull(catalog: Catalog, client: ServerClient, state: ReplicaState, progress: Progress) -> None:
    tx, seq, head, resume = catalog.tx, state.cursor, state.cursor + 1, b""
    forgot = 0
    while seq < head:
        pull = wire.Pull(tx.device, state.epoch, seq, seq, 0, state.keys[-1], state.receipt)
        pull = pull._replace(resume=resume, horizon=state.horizon, forgot=forgot)
        page = client.call(wire.PULL, pull)
        if page.must_reload:
            cause = "The server has forgotten some of the tree while it was being fetched"
            raise BvfsError(errno.EAGAIN, cause, "Try again")
        wire.require_known(page.batches)
        if not (seq or resume):
            progress.expect(forgot := page.head)
        progress.advance(page.seq - seq)
        seq, head, resume = page.seq, page.head, page.resume
        state = state._replace(receipt=page.receipt or state.receipt).at(seq)
        catalog.run(_load, state, page)
        catalog.commit_part()


def _load(tx: Transaction, state: ReplicaState, page: wire.Pulled) -> None:
    loader = Loader(tx, state, DiskMap())
    for batch in page.batches:
        loader.load(batch)
    loader.finish()
    replica_state.save(tx, state)
