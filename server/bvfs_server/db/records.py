"""A tenant's rows outside its catalog, as JSON: who belongs to it, and what was set for it.

Postgres names the tables, so a new one is backed up unless it is listed as passing.
"""

import json
from collections.abc import Iterable, Iterator

from bvfs.catalog.replication import LOCAL_TABLES, TABLES
from bvfs_server.db.connections import DbSession

# Work under way, and what is made again from the journal or the stores.
PASSING = {
    *("upload", "promised", "outbox", "file_upload", "file_part", "backup", "job"),
    *("pack_site", "pack_read", "usage", "metered", "consumer", "failed_event"),
    *("search_cursor", "search_content", "search_file", "search_passage", "search_words"),
    *("search_name", "search_mirror", "search_unsent", "search_vector", "search_meaning"),
    *("link_download", "guest_row", "guest_chunk"),
    *("receipt", "orphan", "lease", "rewritten", "listed"),
}
_PAGE_ROWS = 5000
_CONTAINED = """SELECT relname FROM pg_class
    WHERE relrowsecurity AND pg_table_is_visible(oid) ORDER BY oid"""
_NAMING_ACCOUNTS = """SELECT conrelid::regclass::text, attname FROM pg_constraint
    JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1]
    WHERE confrelid = 'account'::regclass"""


def tables(session: DbSession) -> list[str]:
    """Each comes after those that it refers to."""
    others = {*TABLES, *LOCAL_TABLES, *PASSING}
    return ["tenant", "account"] + [t for (t,) in session.query(_CONTAINED) if t not in others]


def dump(session: DbSession) -> Iterator[tuple[str, str]]:
    """Pages of rows, each with its table. Rows that did not change give the same pages."""
    named = (f'SELECT "{column}" FROM {table}' for table, column in session.query(_NAMING_ACCOUNTS))
    own = {"tenant": "id = current_tenant()", "account": f"id IN ({' UNION '.join(named)})"}
    for table in tables(session):
        rows = f'SELECT to_jsonb(t)::text FROM "{table}" t WHERE {own.get(table, "TRUE")}'
        session.query(f"DECLARE dumped CURSOR FOR {rows} ORDER BY t")
        while page := session.query(f"FETCH {_PAGE_ROWS} FROM dumped"):
            yield table, f"[{','.join(row for (row,) in page)}]"
        session.query("CLOSE dumped")


def upgraded(pages: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Release 0.1.0 kept one password on the account. It goes to the membership."""
    passwords = {}
    for table, page in pages:
        if table not in ("account", "membership"):
            yield table, page
            continue
        rows = json.loads(page)
        for row in rows:
            if table == "account":
                passwords[row["id"]] = row.pop("password_hash", None)
            elif "password_hash" not in row:
                own, void = passwords.get(row["account"]), row.pop("void_password", None)
                row["password_hash"] = None if own == void else own
        yield table, json.dumps(rows)


def load(session: DbSession, table: str, page: str) -> None:
    """Columns that a later release added get their defaults. Raises ValueError on nonsense."""
    names = list(json.loads(page)[0])
    if table not in tables(session) or not all(name.isidentifier() for name in names):
        raise ValueError(f"this release has no table {table} with such columns")
    columns = ", ".join(f'"{name}"' for name in names)
    shared = "ON CONFLICT ON CONSTRAINT account_pkey DO NOTHING" if table == "account" else ""
    sql = f"""INSERT INTO "{table}" ({columns})
        SELECT {columns} FROM jsonb_populate_recordset(NULL::"{table}", ?::jsonb) {shared}"""
    session.query(sql, page)
