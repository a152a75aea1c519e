"""The audit log, in sentences."""

import re
import time

from fastapi import Response

from bvfs.model.units import format_size, parse_age
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.accounts import audit, users
from bvfs_server.services.accounts.audit import AuditRecord

_PAGE_ENTRIES = 50
_KINDS = {
    "sign-in": "Sign-ins",
    "user": "People",
    "space": "Spaces",
    "share": "Shares",
    "link": "Use of links",
    "token": "Tokens",
    "device": "Devices",
    "lock": "Locks",
    "erase": "Erasing",
    "snapshot": "Snapshots",
    "tenant": "Settings",
    "webhook": "Webhooks",
}
# What follows the actor's name. The entry's detail goes between the braces.
DEEDS = {
    "sign-in": "signed in {}",
    "sign-in.refused": "was refused, for a wrong password {}",
    "user.add": "added {}",
    "user.invite": "invited {}",
    "user.join": "joined {}",
    "user.reset": "made a link to reset the password of {}",
    "user.revoke": "revoked the link for {} to set a password",
    "user.password": "set the password of {}",
    "user.role": "changed the role of {}",
    "user.remove": "removed {}",
    "space.create": "made the space {}",
    "space.add": "let into this space {}",
    "space.role": "changed the role in this space of {}",
    "space.remove": "removed from this space {}",
    "space.override": "changed, as an owner of the organisation, the members of {}",
    "space.inherit": "passed this space to {}",
    "share.add": "shared {}",
    "share.change": "changed a share: {}",
    "share.revoke": "revoked {}",
    "link.download": "downloaded {}",
    "link.preview": "looked at {}",
    "link.resume": "went on downloading {}",
    "link.refused": "gave a wrong password {}",
    "token.create": "made a token {}",
    "token.revoke": "revoked a token {}",
    "device.add": "connected the device {}",
    "device.revoke": "revoked the device {}",
    "lock.take": "locked {}",
    "lock.release": "released the lock on {}",
    "lock.force": "broke the lock on {}",
    "erase.versions": "erased old {}",
    "erase.trash": "erased {}",
    "erase.scratch": "erased old versions of temporary files",
    "erase.budget": "erased the oldest past, to stay within {}",
    "erase.gc": "freed the room that erased files took",
    "snapshot.delete": "deleted the snapshot {}",
    "tenant.create": "made the organisation {}",
    "tenant.status": "made the organisation {}",
    "tenant.quota": "set the quota to {}",
    "tenant.config": "changed the setting {}",
    "tenant.lifecycle": "changed the rule for expiry of {}",
    "tenant.placement": "changed where files are stored",
    "tenant.import": "brought in a folder with its past",
    "tenant.recover": "recovered this space from its backup",
    "tenant.take_over": "replaced a backup that was newer than the database",
    "webhook.add": "added a webhook",
    "webhook.remove": "removed a webhook",
}
_ID_FIRST = re.compile(r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}(?:[:,] |$)")
_ACTORS = {audit.OPERATOR: "The operator", "lifecycle": "The server"}

router = page_router()


def _deed_of(entry: AuditRecord, recipients: dict[str, str | None]) -> str:
    """Ids and seqs are left to `bvfs audit`."""
    detail = _ID_FIRST.sub("", entry.detail)
    if entry.action == "user.join":
        detail = detail.removeprefix(f"{entry.actor}, ")
    elif entry.action == "share.add" and not detail.startswith("a link"):
        detail = f"so that {detail}"
    elif entry.action == "share.revoke":
        detail = f"a share with {email}" if (email := recipients.get(entry.detail)) else "a link"
    elif entry.action == "tenant.quota" and detail.isdigit():
        detail = format_size(int(detail))
    elif entry.action.startswith("erase."):
        detail = detail.partition(", at @")[0]
    return DEEDS.get(entry.action, f"{entry.action} {{}}").format(detail).strip()


def _actor_of(entry: AuditRecord) -> str:
    is_link = entry.actor.startswith("link:") and "@" not in entry.actor
    return "Someone with a link" if is_link else _ACTORS.get(entry.actor, entry.actor)


@router.get("/audit")
def read_audit(
    visit: TheVisit, cursor: str = "", actor: str = "", action: str = "", since: str = ""
) -> Response:
    pool, caller, actor = visit.server.pool, visit.caller, actor.strip().lower()
    start = time.time_ns() - parse_age(since) if since else 0
    found = audit.entries(pool, caller, cursor, _PAGE_ENTRIES, start, actor, action)
    recipients = audit.recipients(pool, caller, found.items)
    asked = {"actor": actor, "action": action, "since": since}
    return visit.page(
        "audit.html",
        entries=[(each.time, _actor_of(each), _deed_of(each, recipients)) for each in found.items],
        older=found.next and visit.address_of("audit", cursor=found.next, **asked),
        newest=cursor and visit.address_of("audit", **asked),
        kinds=_KINDS,
        actors=[each.email for each in users.members(pool, caller.tenant)],
        asked=asked,
    )
