"""The notifier: a signed POST for each change, to the URLs that the operator has set."""

import hmac
import json
import secrets
import time
from functools import cache
from typing import NamedTuple
from uuid import UUID, uuid4

import httpx

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import journal
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid, NotFound, Unavailable
from bvfs_server.services.accounts import audit
from bvfs_server.services.events import outbox
from bvfs_server.services.server import Server

TIMEOUT_SECONDS = 5
_SILENT_UNTIL: dict[UUID, float] = {}  # A hook that hangs must not cost every event its time-out.
_SILENT_SECONDS = 30
_SETTLED = """SELECT coalesce(min((SELECT min(upper(r)) - 1 FROM unnest(settled) r)),
    (SELECT seq FROM head)) FROM webhook"""


class Webhook(NamedTuple):
    id: UUID
    url: str
    secret: str


def add(pool: Pool, tenant: UUID, url: str) -> Webhook:
    """It gets the changes from now on."""
    _check_url(url)
    hook = Webhook(uuid4(), url, secrets.token_hex(32))
    sql = """INSERT INTO webhook (id, url, secret, settled)
        VALUES (?, ?, ?, int8multirange(int8range(0, ?, '[]')))"""
    with pool.session(tenant) as session:
        session.query(sql, *hook, head_of(session, lock=True).seq)
        audit.record(session, audit.OPERATOR, "webhook.add", str(hook.id))
    return hook


def remove(pool: Pool, tenant: UUID, hook: UUID) -> None:
    with pool.session(tenant) as session:
        if not session.one("DELETE FROM webhook WHERE id = ? RETURNING id", hook):
            raise NotFound(f"webhook {hook}", hint="List them with `bvfs-server webhook list`")
        audit.record(session, audit.OPERATOR, "webhook.remove", str(hook))


def every(pool: Pool, tenant: UUID) -> list[Webhook]:
    return [Webhook(*row) for row in pool.query(tenant, "SELECT id, url, secret FROM webhook")]


def handle(server: Server, tenant: UUID, seq: int) -> int:
    """Send a change to each hook that lacks it. One that fails keeps it from no other."""
    lacking = "SELECT id, url, secret FROM webhook WHERE NOT settled @> ?::bigint"
    with server.pool.session(tenant) as session:
        head, hooks = head_of(session), [Webhook(*row) for row in session.query(lacking, seq)]
        if not hooks or seq > head.seq:  # The latter is of a history that a recovery lost.
            return _settled(session)
        change = Rows(session).change(seq)
    # A forgotten range is one event, at its last seq.
    first = known.first if (known := journal.forgotten(change)) else seq
    seq, event = change.seq, outbox.event_of(tenant, change, 0)._asdict()
    del event["replay"]
    body, failures = json.dumps({"id": f"{tenant}.{head.epoch}.{seq}", **event}).encode(), []
    note = """UPDATE webhook SET settled = settled + int8multirange(int8range(?, ?, '[]'))
        WHERE id = ?"""
    for hook in hooks:
        if why := _post(hook, body):
            failures.append(Unavailable(f"Webhook {hook.id}", why))
        else:
            server.pool.query(tenant, note, first, seq, hook.id)
    if failures:
        raise failures[0]
    return 0


def rebuild(server: Server, tenant: UUID) -> int:
    """What was delivered cannot be taken back, so only the rest is to be sent again."""
    with server.pool.session(tenant) as session:
        return _settled(session)


def rewind(session: DbSession, seq: int) -> None:
    """Later seqs are about to name other changes."""
    sql = "UPDATE webhook SET settled = settled * int8multirange(int8range(0, ?, '[]'))"
    session.query(sql, seq)


def _settled(session: DbSession) -> int:
    return int(session.query(_SETTLED)[0][0])


def _post(hook: Webhook, body: bytes) -> str | None:
    """Why it failed, if it did. That never quotes the URL, which may hold a secret."""
    if time.monotonic() < _SILENT_UNTIL.get(hook.id, 0):
        return "it did not answer a moment ago"
    now = int(time.time())
    signature = hmac.digest(hook.secret.encode(), b"%d.%b" % (now, body), "sha256").hex()
    headers = {"Content-Type": "application/json", "Bvfs-Signature": f"t={now},sha256={signature}"}
    try:
        with _client().stream("POST", hook.url, content=body, headers=headers) as reply:
            return None if reply.is_success else f"it answered {reply.status_code}"
    except httpx.HTTPError as error:
        if isinstance(error, httpx.TimeoutException):
            _SILENT_UNTIL[hook.id] = time.monotonic() + _SILENT_SECONDS
        return type(error).__name__


@cache
def _client() -> httpx.Client:
    return httpx.Client(timeout=TIMEOUT_SECONDS, follow_redirects=False)


def _check_url(url: str) -> None:
    try:
        parsed = httpx.URL(url)
        is_sound = parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        is_sound = False
    if not is_sound:
        raise Invalid("The webhook's URL cannot be read", hint="Write it as https://HOST/PATH")
