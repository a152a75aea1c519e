"""Answering pulls: one, or all that wait for a tenant's next change together."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple
from uuid import UUID

from blake3 import blake3

from bvfs.catalog import replication
from bvfs.catalog.replication import is_small
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.packing import to_bytes
from bvfs.protocol import answers, wire
from bvfs_server.db import rewritten, scanning
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import TenantHead, head_of
from bvfs_server.errors import Forbidden, Invalid, OutOfStep, Unauthenticated
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import devices, grants, rates, tokens
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.guests import guest_views
from bvfs_server.services.server import Server


class Asker(NamedTuple):
    caller: Caller
    asked: wire.Pull
    # With these, it gets no page until there is a change, or the terms are others.
    terms: wire.Terms | None = None
    is_noted: bool = False  # Noting its cursor again could take back that of a later pull.
    is_counted: bool = True  # Against its user's rate limit.


class Look(NamedTuple):
    head: int
    terms: wire.Terms
    answers: list[wire.Pulled | BvfsError | None]  # For each asker. With None, it goes on waiting.


def require_something(caller: Caller) -> None:
    if caller.is_guest and not caller.grants:
        raise Forbidden(f"Nothing is shared with {caller.email}", "Ask a member for a share")


def require_epoch(head: TenantHead, epoch: int) -> None:
    """Before the device is looked for, which the backup may lack until it says hello again."""
    if epoch != head.epoch:
        raise OutOfStep("The server was recovered since this mount last heard from it")


def require_wait(asked: wire.Pull) -> None:
    if not 0 <= asked.wait <= wire.WAIT_SECONDS:
        raise Invalid(f"A pull waits for 0 to {wire.WAIT_SECONDS} seconds")


def pull(server: Server, caller: Caller, asked: wire.Pull) -> wire.Pulled:
    """It answers at once. Waiting for a change is the front end's job."""
    [answer] = look(server, caller.tenant, [Asker(caller, asked)]).answers
    if isinstance(answer, BvfsError):
        raise answer
    assert answer
    return answer


def look(server: Server, tenant: UUID, askers: Sequence[Asker]) -> Look:
    """Rights are checked afresh for each, in the commit from which the pages are read."""
    found: list[wire.Pulled | BvfsError | None] = [*_refusals(server, askers)]
    guests, notes = [], {}
    with server.pool.session(tenant, steady=True) as session:
        moment = _Moment(session, askers)
        for place, (caller, asked, terms, is_noted, _) in enumerate(askers):
            if found[place]:
                continue
            try:
                is_guest, device = moment.admit(caller, asked)
                reached = (moment.head.seq,) * 2 if is_guest else (asked.after, asked.holds)
                if not (is_noted or device.has_noted(*reached)):
                    notes[asked.device] = reached
                if is_guest:
                    guests.append(place)
                elif (asked.after, terms) != (moment.head.seq, moment.terms):
                    found[place] = moment.page_for(asked)
            except BvfsError as error:
                found[place] = error
    if notes:
        with server.pool.session(tenant) as session:
            devices.note_pulls(session, notes)
    for place in guests:
        caller, asked, *_ = askers[place]
        try:
            found[place] = guest_views.pulled(server, moment.caller_of(caller.account), asked)
        except BvfsError as error:
            found[place] = error
    receipt_of = cache(partial(receipt_for, server, tenant))
    for place, (answer, (_, asked, *_)) in enumerate(zip(found, askers, strict=True)):
        if isinstance(answer, wire.Pulled) and _needs_receipt(asked, answer) and not answer.receipt:
            viewer = asked.device if place in guests else devices.MEMBERS
            found[place] = answer._replace(receipt=receipt_of(viewer, answer.head))
    return Look(moment.head.seq, moment.terms, found)


def _refusals(server: Server, askers: Sequence[Asker]) -> Iterator[BvfsError | None]:
    """A wait may outlast the token that it began with."""
    lapsed = tokens.lapsed(server.pool, [each.caller for each in askers if each.asked.wait])
    for each in askers:
        try:
            if each.caller.token in lapsed:
                raise Unauthenticated
            if not each.is_counted:
                rates.count_request(server, each.caller)
        except BvfsError as error:
            yield error
        else:
            yield None


def _needs_receipt(asked: wire.Pull, page: wire.Pulled) -> bool:
    return page.head > asked.after or not (asked.wait or asked.receipt)


def receipt_for(server: Server, tenant: UUID, viewer: bytes, seq: int) -> bytes:
    with server.pool.session(tenant) as session:
        found = devices.find_receipt(session, viewer, seq)
        return found or devices.issue_receipt(session, viewer, seq)


class _Moment:
    """A tenant at one commit. What several pulls have in common is read once."""

    def __init__(self, session: DbSession, askers: Sequence[Asker]) -> None:
        find_devices = partial(devices.find, ids={each.asked.device for each in askers})
        receipts = {each.asked.receipt for each in askers}
        find_receipts = partial(devices.known_receipts, receipts=receipts)
        first = partial(grants.caller_of, account=askers[0].caller.account)
        terms = partial(tenant_config.terms, head=TenantHead(0, 0, 0, None))
        session.expect(terms, find_devices, find_receipts, first)
        self._session, self.head = session, head_of(session)
        self.terms = tenant_config.terms(session, self.head)
        self._devices, self._receipts = find_devices(session), find_receipts(session)
        self._callers: dict[UUID, Caller] = {}
        self._pages: dict[tuple[int, int], wire.Pulled] = {}

    def caller_of(self, account: UUID) -> Caller:
        if account not in self._callers:
            self._callers[account] = grants.caller_of(self._session, account)
        return self._callers[account]

    def admit(self, caller: Caller, asked: wire.Pull) -> tuple[bool, devices.Device]:
        """Whether it is a guest's by now, and the device."""
        require_something(caller := self.caller_of(caller.account))
        require_epoch(self.head, asked.epoch)
        devices.require_known(asked.receipt, self._receipts)
        return caller.is_guest, devices.keyed(self._devices.get(asked.device), caller, asked.key)

    def page_for(self, asked: wire.Pull) -> wire.Pulled:
        """For a member."""
        if (page := self._pages.get(start := (asked.after, asked.forgot))) is None:
            page = self._pages[start] = self._read(*start)
        page = scanning.completed(self._session, page, asked.horizon)
        if asked.small == page.small:
            page = page._replace(batches=tuple(b for b in page.batches if not is_small(b)))
        return page if _needs_receipt(asked, page) else page._replace(receipt=b"")

    def _read(self, after: int, forgot: int) -> wire.Pulled:
        head = self.head.seq
        self._session.expect(
            rewritten.standing,
            lambda session: replication.small_tables(Rows(session)),
            lambda session: devices.find_receipt(session, devices.MEMBERS, head),
        )
        if 0 < head - after <= replication.BATCH_ROWS:  # Then one page most likely has it all.
            likely = partial(replication.changed_rows, after=after, upto=head, forgets=False)
            self._session.expect(lambda session: list(likely(Rows(session))))
        forgetting = rewritten.standing(self._session)
        page = answers.pulled(Rows(self._session), head, after, forgetting, forgot)
        small = blake3(to_bytes(list(filter(is_small, page.batches)))).digest(16)
        receipt = devices.find_receipt(self._session, devices.MEMBERS, page.head)
        return page._replace(terms=self.terms, receipt=receipt, small=small)
