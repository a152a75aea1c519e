"""The snapshots of one prefix and path: naming them, storing them, and thinning them."""

import errno
import glob
import time
from hashlib import blake2b
from urllib.parse import quote

from bvfs.catalog.tables import snapshots as snapshot_rows
from bvfs.commands.forgetting import ask_server
from bvfs.commands.log import take_snapshot
from bvfs.commands.search import forget_erased
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.operations import DropSnapshot
from bvfs.model.records import Snapshot
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.namespace.rules import snapshots
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.collector import NO_WAIT

_TIME = "%Y-%m-%d-%H%M%S"
_ANY_TIME = "####-##-##-######".replace("#", "[0-9]")
_LONGEST_PATH = 100


class Series:
    """A name is PREFIX-TIME-PATH, with the time in UTC, so that the latest sorts last."""

    def __init__(self, prefix: str, target: bytes) -> None:
        self._prefix, self._target = prefix, target
        path = quote(target[1:]).replace("/", "+")
        if len(path) > _LONGEST_PATH:
            path = f"{path[:_LONGEST_PATH]}={blake2b(target, digest_size=8).hexdigest()}"
        self._ending = path and f"-{path}"
        self.label = prefix + self._ending
        snapshots.check_name(self._name())

    def _name(self) -> str:
        return f"{self._prefix}-{time.strftime(_TIME, time.gmtime())}{self._ending}"

    def add(self, session: Session, patience: float) -> Snapshot:
        """The files go first, so a run that is cut short in its upload leaves no snapshot."""
        _sync(session, patience)
        while snapshot_rows.find(session.rows, name := self._name()):
            time.sleep(0.1)
        take_snapshot(session, name)
        _sync(session, patience)
        return snapshots.require(session.rows, name)  # A server gives it another seq.

    def thin(self, session: Session, rules: snapshots.KeepRules, patience: float) -> list[Snapshot]:
        """Delete those that no rule keeps, and free what the path needed only for them."""
        pattern = f"{glob.escape(self._prefix)}-{_ANY_TIME}{glob.escape(self._ending)}"
        with session.rows.steady():
            nights, unwanted = snapshots.to_thin(session.rows, pattern, *rules)
        if not unwanted:
            return []
        session.apply(DropSnapshot(time.time_ns(), each.name) for each in unwanted)
        # No bytes may go while the store still has a night that needs them.
        _sync(session, patience)
        last = max(each.seq for each in unwanted)
        self._erase(session, upto=min(each.seq for each in nights if each.seq > last))
        if not session.settings.is_replica:  # A server collects by itself, each day.
            session.holder().collect(NO_WAIT, False)
            while session.holder().follow()[1] is None:
                pass
        _sync(session, patience)
        return unwanted

    def _erase(self, session: Session, upto: int) -> None:
        rows, now = session.rows, time.time_ns()
        with planning(rows, self._target, Policy(upto=upto, whole_moments=True)) as plan:
            session.apply(plan.operations(now))
            if session.settings.is_replica:
                ask_server(session, plan)
            else:
                for phase in forgetting.phases(plan, now, Scratch(rows, session.settings.scratch)):
                    session.apply(phase)
        forget_erased(session)


def _sync(session: Session, patience: float) -> None:
    """A first night may take days. It gives up once the store has taken nothing for so long."""
    holder = session.holder()

    def pending() -> tuple[int, int]:
        status = holder.status()
        return status["pending_bytes"], status["pending_changes"]

    while True:
        before = pending()
        try:
            holder.sync(patience)
            return
        except BvfsError as error:
            if error.errno != errno.ETIMEDOUT or pending() >= before:
                raise
