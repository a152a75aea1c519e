"""The stores that hold a tenant's packs, and which of them has each."""

import time
from collections.abc import Collection
from typing import NamedTuple

from bvfs.model.ids import PackId
from bvfs.model.units import MINUTE
from bvfs_server.db.connections import DbSession


class Site(NamedTuple):
    url: str
    region: str = ""
    storage_class: str = ""


HOME = Site("")  # BVFS_STORE_URL, where every pack begins.

_SITE = "url, coalesce(region, ''), coalesce(storage_class, '')"
_COPIES = f"SELECT pack, {_SITE} FROM pack_site LEFT JOIN site USING (url)"
_PUT = """INSERT INTO pack_site (pack, url, rank, leaving) VALUES (?, ?, ?, ?)
    ON CONFLICT (pack, url) DO UPDATE SET rank = excluded.rank, leaving = excluded.leaving"""


def every(session: DbSession) -> list[Site]:
    return [HOME, *(Site(*row) for row in session.query(f"SELECT {_SITE} FROM site ORDER BY url"))]


def add(session: DbSession, site: Site) -> None:
    sql = """INSERT INTO site (url, region, storage_class) VALUES (?, ?, ?) ON CONFLICT (url)
        DO UPDATE SET region = excluded.region, storage_class = excluded.storage_class"""
    session.query(sql, *site)


def of_packs(session: DbSession, packs: Collection[PackId]) -> dict[PackId, list[Site]]:
    """Each pack's sites, with the one to read first."""
    found: dict[PackId, list[Site]] = {pack: [] for pack in packs}
    sql = f"{_COPIES} WHERE pack = ANY(?) AND leaving IS NULL ORDER BY rank"
    for pack, *site in session.query(sql, list(packs)):
        found[pack].append(Site(*site))
    return {pack: sites or [HOME] for pack, sites in found.items()}


def leaving(session: DbSession, before: int) -> list[tuple[PackId, Site]]:
    found = session.query(f"{_COPIES} WHERE leaving <= ?", before)
    return [(pack, Site(*site)) for pack, *site in found]


def mark_leaving(session: DbSession, pack: PackId, sites: list[Site]) -> None:
    session.executemany(_PUT, [(pack, site.url, 0, time.time_ns()) for site in sites])


def mark_staying(session: DbSession, pack: PackId, sites: list[Site]) -> None:
    session.executemany(_PUT, [(pack, site.url, rank, None) for rank, site in enumerate(sites)])


def forget_copy(session: DbSession, pack: PackId, site: Site) -> None:
    session.query("DELETE FROM pack_site WHERE pack = ? AND url = ?", pack, site.url)


def forget_unused(session: DbSession) -> None:
    """Packs that `gc` has deleted, and then the sites that neither a pack nor a rule needs."""
    for table in "pack_site", "pack_read":
        session.query(
            f"""DELETE FROM {table} t WHERE NOT EXISTS (SELECT FROM pack WHERE id = t.pack)
            AND NOT EXISTS (SELECT FROM stray WHERE pack = t.pack)"""
        )
    session.query(
        """DELETE FROM site s WHERE NOT EXISTS (SELECT FROM pack_site WHERE url = s.url)
        AND NOT EXISTS (SELECT FROM placement WHERE s.url IN (url, second_url))"""
    )


def note_read(session: DbSession, packs: Collection[PackId]) -> None:
    """A pack that is read all the time costs a write a minute."""
    sql = """INSERT INTO pack_read (pack, time) SELECT p, ?2 FROM unnest(?1::bytea[]) p
        WHERE NOT EXISTS (SELECT FROM pack_read WHERE pack = p AND time > ?3) ORDER BY p
        ON CONFLICT (pack) DO UPDATE SET time = excluded.time"""
    now = time.time_ns()
    session.query(sql, list(packs), now, now - MINUTE)


def last_reads(session: DbSession) -> dict[PackId, int]:
    return dict(session.query("SELECT pack, time FROM pack_read"))
