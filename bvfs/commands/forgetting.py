"""Having a replica's server forget what a prune has erased. It takes no `Forget` from a device."""

import errno

from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.packing import to_bytes
from bvfs.namespace.plans.pruning import PrunePlan
from bvfs.protocol.replica_state import final_seq
from bvfs.protocol.wire import Tidy


def ask_server(session: Session, plan: PrunePlan, *, dry_run: bool = False) -> bool:
    """Returns whether it had anything to forget."""
    asked = Tidy.after(plan, final_seq(session.rows))._replace(dry_run=dry_run)
    try:
        return session.holder().tidy(to_bytes(asked))
    except BvfsError as error:
        if error.errno != errno.EACCES:  # Whoever may not erase has pruned only unsynced files.
            raise
        return False
