"""What a replica calls: hello and push."""

import errno
import time
from collections.abc import Callable, Iterator
from functools import cache, partial

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, NewerFormat, Refused
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Make, Place, Save
from bvfs.model.packing import to_bytes
from bvfs.model.records import Node
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.namespace.conflicts.intents import Intent
from bvfs.protocol import answers, wire
from bvfs_server.db import leases, rewritten
from bvfs_server.db.writing import Write, head_of, writing
from bvfs_server.errors import OutOfStep, require_at_most
from bvfs_server.services.accounts import devices, grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.admission.attribution import ActivityClaims
from bvfs_server.services.admission.contents import ContentVerifier
from bvfs_server.services.admission.fencing import PushFence
from bvfs_server.services.admission.gate import OperationGate, preload
from bvfs_server.services.guests import guest_forgetting, guest_pushes, guest_rows, guest_views
from bvfs_server.services.guests.guest_pushes import GuestContents
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks
from bvfs_server.services.sharing.access import PATH_BYTES, Ref, Right, locate
from bvfs_server.services.sync import carried, pulls
from bvfs_server.services.upkeep import recovery


def require_format(asked: wire.AnyHello) -> None:
    if asked.format > wire.FORMAT:
        cause = NewerFormat("The mount", asked.format, wire.FORMAT).cause
        raise BvfsError(errno.ENOTSUP, cause, "Have bvfs-server upgraded first")
    if asked.format < wire.FORMAT:
        cause = "This mount runs bvfs 0.1.0, which is too old for the server"
        next_step = "Upgrade bvfs here and mount again; its unsent work then goes through"
        raise BvfsError(errno.ENOTSUP, cause, next_step)


def hello(server: Server, caller: Caller, asked: wire.Hello) -> wire.Welcome:
    pulls.require_something(caller)
    require_at_most(PATH_BYTES, len(asked.path), "bytes in the path")
    require_at_most(wire.HASHES, len(asked.receipts), "receipts")
    require_at_most(wire.KEYS * 16, sum(map(len, asked.keys)), "bytes in the keys")
    with server.pool.session(caller.tenant) as session:
        good = devices.known_receipts(session, asked.receipts)
        is_lost = any(each not in (b"", *good) for each in asked.receipts[:1])
        is_rewound = is_lost and asked.epoch == head_of(session).epoch
    if is_rewound:  # First, since `gc` spares those packs only until the device counts as heard.
        recovery.adopt_packs(server, caller.tenant)
    with server.pool.session(caller.tenant) as session:
        if is_copy := devices.is_copy(session, caller, asked):
            device = devices.require(session, caller, asked.device)
        else:
            device = devices.greet(session, caller, asked)
        head, rows = head_of(session), Rows(session)
        if caller.is_guest:
            top = _guests_top(rows, caller, asked.path)
            kept = guest_views.kept_of(session, asked.device, asked.epoch)
            guest_views.begin(session, asked.device)
        else:
            top = paths.find(rows, paths.canonical(rows, asked.path, follow=True))
            kept = recovery.kept_of(session, asked.epoch)
        if top is None or not top.is_folder:
            code = errno.ENOTDIR if top else errno.ENOENT
            raise Refused(code, asked.path, hint="Name a folder of the server's tree with --path")
    if caller.is_guest and (asked.epoch not in (0, head.epoch) or is_rewound or asked.origin):
        guest_views.refresh(server, caller, asked.device)  # Its next push may name what it shows.
    known = str(caller.tenant), caller.email, top.id, head.epoch, kept, device.pushes
    welcome = wire.Welcome(*known, is_view=caller.is_guest, time=time.time_ns())
    welcome = welcome._replace(head=0 if caller.is_guest else head.seq)
    return welcome._replace(key=device.key, is_copy=is_copy, receipts=good)


def _guests_top(rows: Rows, caller: Caller, path: bytes) -> Node | None:
    """A folder in a share, or on the way to one. Links are not followed."""
    top = paths.find(rows, path)
    way = guest_rows.way_to(rows, (grant.node for grant in caller.grants))
    if top and top.id in {ROOT, *(folder for folder, *_ in way)}:
        return top
    return locate(rows, caller, Right.VIEW, Ref(path=path)).node


def push(server: Server, caller: Caller, asked: wire.Push) -> wire.Pushed:
    """The page is read once the lock is free again. If that fails, the push is repeated."""
    reply = _push(server, caller, asked)
    if asked.pull is None:
        return reply
    return reply._replace(page=pulls.pull(server, caller, asked.pull))


def _push(server: Server, caller: Caller, asked: wire.Push) -> wire.Pushed:
    """The chunks' rows, the operations, and the reply that a repeat gets, are one transaction."""
    pulls.require_something(caller)
    require_at_most(wire.PUSH_OPERATIONS, len(asked.operations), "operations")
    intents = answers.intents_of(asked)
    times, makers = _times_made(intents, asked.ages), (sent.by for sent in asked.operations)
    reads = (
        partial(devices.require_receipt, receipt=asked.receipt),
        partial(devices.require_key, caller=caller, device=asked.device, key=asked.key),
        partial(grants.caller_of, account=caller.account),
    )
    with (
        carried.storing(server, caller, asked.chunks) as chunks,
        writing(server.pool, caller.tenant, asked.device, *reads, chunks.look_up) as tx,
    ):
        pulls.require_epoch(tx.found, asked.epoch)
        devices.require_receipt(tx.session, asked.receipt)
        device = devices.require_key(tx.session, caller, asked.device, asked.key)
        caller = grants.caller_of(tx.session, caller.account)  # The body may have come slowly.
        if asked.number == device.pushes and (last := devices.last_reply(tx.session, asked.device)):
            return wire.read(wire.Pushed, last)
        if asked.number != device.pushes + 1:
            raise OutOfStep(f"Push {asked.number} does not follow the last, {device.pushes}")
        chunks.record(tx)
        if caller.is_guest and asked.cursor < guest_views.find(tx.session, asked.device).floor:
            # Nothing tells which of its nodes are forgotten, so its rebase must settle them first.
            reply = wire.Pushed((), (), (), is_contested=True)
            devices.note_push(tx.session, asked.device, asked.number, to_bytes(reply))
            return reply
        guest = None
        if caller.is_guest:
            guest = GuestContents(tx, asked.pages, caller, server.signing_key)
        contents = guest or ContentVerifier(tx, asked.pages)
        tx.session.expect(edit_locks.for_devices, partial(leases.on_groups, but_of=asked.device))
        _preload(tx, contents, intents)
        intents = [_trusted(intent, contents) for intent in intents]
        gate = OperationGate(tx, caller, guest.stored if guest else contents)
        apply = partial(guest.apply, gate.apply) if guest else gate.apply
        claims = ActivityClaims(tx, caller, (sent.by for sent in asked.operations))

        def admit(intent: Intent) -> None:
            gate.made = next(times, None)
            if by := next(makers):
                gate.by = claims.of(by)
            guest_pushes.admit(tx, caller, gate.editable, intent)

        reply = answers.pushed(
            tx,
            asked,
            intents,
            device.name,
            apply,
            admit=admit,
            locks=gate.locks.others,
            forms_of=guest.forms_of if guest else None,
            is_fenced=PushFence(tx, caller, asked, intents).is_fenced,
            seen=partial(_seen_by_guest, tx, asked, gate) if guest else None,
            may_be_forgotten=_forgotten_since(tx, caller, asked),
        )
        if caller.is_guest:
            seq = guest_views.find(tx.session, asked.device).seq
            reply = reply._replace(outcomes=tuple(o._replace(seq=seq) for o in reply.outcomes))
        if reply.outcomes:
            viewer = devices.viewer_of(caller, asked.device)
            reached = reply.outcomes[-1].seq
            reply = reply._replace(receipt=devices.issue_receipt(tx.session, viewer, reached))
        devices.note_push(tx.session, asked.device, asked.number, to_bytes(reply))
        if asked.pull and not caller.is_guest:  # Then the pull has nothing to commit.
            devices.note_pulls(tx.session, {asked.device: (asked.pull.after, asked.pull.holds)})
    return reply


def _forgotten_since(tx: Write, caller: Caller, asked: wire.Push) -> Callable[[NodeId], bool]:
    """A guest is told only of the nodes that its view has had."""
    if not caller.is_guest:
        head = tx.head()  # One that is still there has lost only its bytes, at any seq.
        return lambda node: (
            asked.cursor < (head if tx.find_node(node) else rewritten.standing(tx.session).latest)
        )
    nodes = cache(partial(guest_forgetting.since, tx.session, asked.device, asked.cursor))
    return lambda node: node in nodes()


def _seen_by_guest(tx: Write, asked: wire.Push, gate: OperationGate, group: Place) -> int | None:
    """No answer may tell of changes outside the shares."""
    if group[0] not in gate.editable:
        return tx.head()
    view = guest_views.find(tx.session, asked.device)
    return view.tree_seq if view.seq == asked.cursor else None


def _times_made(intents: list[Intent], ages: tuple[int, ...]) -> Iterator[int]:
    """By the server's clock, and in order. A time that agrees with its age stays as it is."""
    now, latest, times = time.time_ns(), 0, []
    for intent, age in zip(intents, ages, strict=False):
        own, made = intent.operation.time, now - max(age, 0)
        times.append(latest := max(latest, own if 0 <= made - own < 2 * SECOND else made))
    return iter(times)


def _preload(tx: Write, contents: ContentVerifier, intents: list[Intent]) -> None:
    places = [intent.place for intent in intents if intent.place]
    preload(tx, contents, [intent.operation for intent in intents], places)


def _trusted(intent: Intent, contents: ContentVerifier) -> Intent:
    """Before the conflict table sees it: a false hash could pass one save off as another."""
    op = intent.operation
    if isinstance(op, Make | Save) and op.content is not None:
        return intent._replace(operation=op._replace(content=contents.trusted(op.content)))
    return intent
