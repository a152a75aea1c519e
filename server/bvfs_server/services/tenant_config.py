"""A tenant's settings, which `bvfs config` sets and every device follows."""

import re

from bvfs.catalog.rows import Rows
from bvfs.model.limits import KIB
from bvfs.model.text import shown
from bvfs.model.units import parse_age, parse_size
from bvfs.namespace.config import PATTERNS, TreeConfig, added
from bvfs.namespace.scratch import Scratch, compile_patterns
from bvfs.namespace.unsynced import DEFAULT_PATTERNS, UnsyncedPatterns
from bvfs.protocol import wire
from bvfs_server.db import search_index
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import CHANGES_CHANNEL, TenantHead, head_of
from bvfs_server.errors import Invalid, Misuse, require_at_most
from bvfs_server.services.accounts import audit, grants
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks

_PATTERN_BYTES = 16 * KIB  # Of all together. They travel with every pull.
_AGE_CHARACTERS = 64
# Matching backtracks at each, and would take the processor from other tenants.
_INNER_WILDCARDS = 3
_PUT = """INSERT INTO config (scratch, retention, unsynced, budget) VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT ON CONSTRAINT config_pkey
    DO UPDATE SET scratch = ?1, retention = ?2, unsynced = ?3, budget = ?4, budget_seq = 0,
        over_budget = CASE WHEN config.budget = ?4 THEN config.over_budget END"""
_READ = "SELECT scratch, retention, unsynced, budget, over_budget FROM config"


def read(source: DbSession | Rows) -> TreeConfig:
    return _read(source)[0]


def _read(source: DbSession | Rows) -> tuple[TreeConfig, str | None]:
    """With the reason why its budget cannot be met."""
    found = source.query(_READ)
    return (TreeConfig(*found[0][:-1]), found[0][-1]) if found else (TreeConfig(), None)


def scratch_of(rows: Rows) -> Scratch:
    return Scratch(rows, read(rows).scratch)


def terms(session: DbSession, head: TenantHead) -> wire.Terms:
    """For members only: patterns may name paths, and the use tells of others' work."""
    quota = None if head.quota_bytes is None else (head.quota_bytes, head.used_in_all)
    config, over_budget = _read(session)
    return wire.Terms(config, quota, edit_locks.for_devices(session), over_budget)


def for_guests(session: DbSession) -> TreeConfig:
    """The defaults, less the unsynced patterns that the tenant has given up."""
    if (stored := read(session).unsynced) is None:
        return TreeConfig()
    patterns = UnsyncedPatterns(stored)
    kept = [each for each in DEFAULT_PATTERNS if patterns.cover(b"/_/" + each[:-1].encode(), True)]
    return TreeConfig(unsynced=kept)


def configure(server: Server, caller: Caller, asked: wire.Configure) -> wire.Done:
    """Each can cost others their files, so it takes the role that may erase."""
    with server.pool.session(caller.tenant) as session:
        head_of(session, lock=True)
        caller = grants.caller_of(session, caller.account)
        caller.require(Role.ADMIN)
        old = read(session)
        if asked.name == "retention":
            new = old._replace(retention=asked.config.retention)
        elif asked.name == "budget":
            new = old._replace(budget=asked.config.budget)
        elif (name := asked.name) in PATTERNS:
            patterns = getattr(asked.config, name)
            if asked.add:
                patterns = added(name, getattr(old, name), patterns or ())
            new = old._replace(**{name: patterns})
        else:
            raise Misuse("A tenant has the settings scratch, unsynced, retention and budget")
        put(session, caller, new)
    # Or `recover` could bring back a setting that erases more.
    backups.store_revocation(server, caller.tenant)
    return wire.Done()


def put(session: DbSession, caller: Caller, new: TreeConfig) -> None:
    """The caller has locked the head."""
    verify(new)
    old = read(session)
    session.query(_PUT, *new)
    if new.retention != old.retention:
        detail = f"retention: {shown(new.retention or 'forever')}"
        audit.record(session, caller.email, "tenant.config", detail)
    if new.budget != old.budget:
        detail = f"budget: {shown(new.budget or 'none')}"
        audit.record(session, caller.email, "tenant.config", detail)
    for name in PATTERNS:
        if (lines := getattr(new, name)) != getattr(old, name):
            patterns = "the default" if lines is None else " ".join(map(shown, lines))
            audit.record(session, caller.email, "tenant.config", f"{name}: {patterns}")
    if new.scratch != old.scratch:
        search_index.lock(session)
        session.query("DELETE FROM search_cursor")  # The indexer then looks at every path.
    session.notify(CHANGES_CHANNEL)


def verify(config: TreeConfig) -> None:
    if config.retention is not None:
        require_at_most(_AGE_CHARACTERS, len(config.retention), "characters in the retention")
        if not parse_age(config.retention):
            raise Invalid("A retention of 0 would keep nothing", "Write 30d, or forever")
    if config.budget is not None:
        require_at_most(_AGE_CHARACTERS, len(config.budget), "characters in the budget")
        if not parse_size(config.budget):
            raise Invalid("A budget of 0 would keep nothing", "Write 50G, or none")
    for name in PATTERNS:
        _verify_patterns(name, getattr(config, name) or [])


def _verify_patterns(name: str, patterns: list[str]) -> None:
    size = sum(len(pattern.encode()) + 1 for pattern in patterns)
    require_at_most(_PATTERN_BYTES, size, f"bytes of {name} patterns")
    for pattern in patterns:
        if "\0" in pattern:
            raise Invalid(f"A pattern of {name} cannot have a NUL in it")
        inner = re.findall(r"\*+", pattern.removeprefix("**/").rstrip("*/"))
        if len(inner) > _INNER_WILDCARDS and not pattern.startswith("#"):
            cause = f"The {name} pattern '{shown(pattern)}' has too many wildcards for a server"
            raise Invalid(cause, f"Use up to {_INNER_WILDCARDS} before its end")
    compile_patterns(patterns)
