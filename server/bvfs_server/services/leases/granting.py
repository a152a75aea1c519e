"""What a replica calls: take, keep and release. Each answers at once; the front end waits."""

from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.protocol import wire
from bvfs.protocol.leases import (
    LEASES,
    PLACE_SECONDS,
    TOKEN_BYTES,
    Holder,
    Keep,
    Kept,
    Release,
    Take,
    Taken,
)
from bvfs_server.db import leases
from bvfs_server.db.connections import DbSession
from bvfs_server.db.leases import Lease
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services.accounts import devices, grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.admission.fencing import authorise_at, holder_of, may_at
from bvfs_server.services.guests import guest_views
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import PATH_BYTES, Right
from bvfs_server.services.sync import pulls


def lease_seconds(server: Server) -> float:
    return server.settings.lease_time / SECOND


def take(server: Server, caller: Caller, asked: Take) -> Taken:
    _check(asked)
    seconds = lease_seconds(server)
    with server.pool.session(caller.tenant) as session:
        caller = _admitted(session, caller, asked)
        own = _queued(session, caller, asked)
        ahead, _ = _rivals(session, own)
        if not all(each.has_lapsed for each in ahead):
            return _refusal(session, caller, own, ahead)
        # The tree's lock puts each push wholly before the grant, and so within its seq, or after
        # it, where it is fenced.
        seq = head_of(session, lock=True).seq
        own = leases.find(session, own.device, own.token) or own  # A rename may have moved it.
        ahead, is_wanted = _rivals(session, own)
        if not (leases.pass_on(session, ahead) and leases.grant(session, own, seconds, is_wanted)):
            return _refusal(session, caller, own, ahead)
    if caller.is_guest:
        guest_views.refresh(server, caller, asked.device)
        with server.pool.session(caller.tenant) as session:
            seq = guest_views.find(session, asked.device).seq
    return Taken(True, seq, seconds, is_wanted or own.is_wanted)


def _check(asked: Take) -> None:
    if len(asked.token) != TOKEN_BYTES:
        raise Invalid(f"A lease's token has {TOKEN_BYTES} bytes")
    require_at_most(PATH_BYTES, len(asked.path), "bytes in the path")
    names = paths.parts(asked.path)
    if asked.path != b"/" + b"/".join(names) or b".." in names or b"\0" in asked.path:
        raise Invalid("A lease's path starts at the root, and holds only names")


def _admitted(session: DbSession, caller: Caller, asked: Take | Keep) -> Caller:
    """The caller's rights as they are now, since the call may have waited long."""
    if not 0 <= asked.wait <= wire.WAIT_SECONDS:
        raise Invalid(f"A call waits for 0 to {wire.WAIT_SECONDS} seconds")
    pulls.require_epoch(head_of(session), asked.epoch)
    devices.require_receipt(session, asked.receipt)
    devices.require_key(session, caller, asked.device, asked.key)
    return grants.caller_of(session, caller.account)


def _right_for(lease: Lease) -> Right:
    return Right.EDIT if lease.is_exclusive else Right.VIEW


def _queued(session: DbSession, caller: Caller, asked: Take) -> Lease:
    found = leases.find(session, asked.device, asked.token)
    own = found or Lease(asked.device, asked.token, asked.path, asked.is_exclusive, asked.is_group)
    if own.is_exclusive != asked.is_exclusive:
        raise Invalid("The token is that of another lease")
    authorise_at(rows := Rows(session), caller, _right_for(own), own.path)
    if own.is_group and not may_at(rows, caller, Right.EDIT, own.path):
        own = own._replace(is_group=False)  # Who may only read turns nobody's work into a conflict.
    leases.lock(session, [own.path])
    if not found:
        if leases.count_of(session, own.device) >= LEASES:
            leases.end(
                session, [each for each in leases.of(session, own.device) if each.has_lapsed]
            )
            require_at_most(LEASES, leases.count_of(session, own.device) + 1, "a device's leases")
        leases.add(session, own, PLACE_SECONDS)
    return own


def _rivals(session: DbSession, own: Lease) -> tuple[list[Lease], bool]:
    """The leases that are in its way, holders first, and whether any that clash wait behind it."""
    queue = leases.at(session, own.path)
    place = next((n for n, each in enumerate(queue) if each[:2] == own[:2]), len(queue))
    held = [each for each in queue if each.is_granted and each.clashes(own)]
    waiting = [
        (n, each) for n, each in enumerate(queue) if not each.is_granted and each.clashes(own)
    ]
    earlier = [each for n, each in waiting if n < place and not own.is_granted]
    return held + earlier, any(not (each in earlier or each.has_lapsed) for _, each in waiting)


def _refusal(session: DbSession, caller: Caller, own: Lease, ahead: list[Lease]) -> Taken:
    leases.keep_place(session, own, PLACE_SECONDS)
    live = [each for each in ahead if not each.has_lapsed]
    leases.want(session, live)
    busy = [each for each in live if each.is_busy]
    holder = holder_of(session, caller, (busy or live)[0]) if live else Holder("", "")
    return Taken(False, holder=holder, is_busy=bool(busy))


def keep(server: Server, caller: Caller, asked: Keep, *, is_first: bool = True) -> Kept:
    """Only a call's first look renews: a later one is no sign that the device is alive."""
    require_at_most(LEASES, max(map(len, (asked.held, asked.heard, asked.busy))), "leases")
    seconds = lease_seconds(server)
    with server.pool.session(caller.tenant) as session:
        caller = _admitted(session, caller, asked)
        if is_first:
            leases.renew(session, asked.device, asked.held, seconds)
        held = {each.token: each for each in leases.of(session, asked.device) if each.is_granted}
        rows = Rows(session)
        unshared = [e for e in held.values() if not may_at(rows, caller, _right_for(e), e.path)]
        leases.end(session, [held.pop(each.token) for each in unshared])
        for tokens, is_busy in ((asked.heard, False), (asked.busy, True)) if is_first else ():
            named = (held[token] for token in tokens if token in held)
            leases.note_busy(session, [each for each in named if each.is_busy != is_busy], is_busy)
    lost = tuple(token for token in asked.held if token not in held)
    return Kept(lost, tuple(token for token, each in held.items() if each.is_wanted), seconds)


def release(server: Server, caller: Caller, asked: Release) -> wire.Done:
    require_at_most(LEASES, len(asked.tokens), "leases")
    with server.pool.session(caller.tenant) as session:
        devices.require_key(session, caller, asked.device, asked.key)
        leases.release(session, asked.device, asked.tokens)
    return wire.Done()


def expire(server: Server, tenant: UUID) -> None:
    """Forget the leases of devices that will not come back."""
    with server.pool.session(tenant) as session:
        leases.end_abandoned(session, devices.ABSENCE / SECOND)
