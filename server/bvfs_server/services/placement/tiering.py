"""The rules that say in which stores a tenant's packs belong, and moving the packs there.

A move copies, verifies, switches, and deletes after the grace.
"""

import errno
import re
from contextlib import ExitStack
from enum import StrEnum
from functools import partial
from uuid import UUID, uuid4

from bvfs.catalog.tables import chunks, garbage
from bvfs.content.pack import pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.ids import PackId, time_of
from bvfs.model.text import shown
from bvfs.stores.protocol import Store
from bvfs.stores.urls import normal_url, prepare_store
from bvfs.upkeep.copying import PackCopier
from bvfs_server.db import sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.sites import HOME, Site
from bvfs_server.errors import Invalid, Misuse
from bvfs_server.services.accounts import audit
from bvfs_server.services.server import CODING, Server, tuning_of
from bvfs_server.services.upkeep import lifecycle
from bvfs_server.services.upkeep.keeper import TenantKeeper, keeping
from bvfs_server.services.upkeep.lifecycle import Rule

_WORD = re.compile(r"[\w-]{0,63}", re.ASCII)
# These keep a pack offline, where no read can wait for it.
_OFFLINE_CLASSES = {"glacier", "deep_archive", "archive"}


class Tier(StrEnum):
    HOT = "hot"
    COLD = "cold"


def rules(session: DbSession) -> dict[Tier, list[Site]]:
    """Each tier's sites: the one that is read, and maybe that of a second copy."""
    known = {site.url: site for site in sites.every(session)}
    found = {
        Tier(tier): [known[url] for url in urls if url is not None]
        for tier, *urls in session.query("SELECT tier, url, second_url FROM placement")
    }
    hot = found.get(Tier.HOT, [HOME])
    return {Tier.HOT: hot, Tier.COLD: found.get(Tier.COLD, hot)}


def set_rule(server: Server, tenant: UUID, tier: Tier, wanted: list[Site]) -> None:
    """With no sites, the tier has its default again. Each store is tried first."""
    wanted = [_checked(server, site) for site in wanted]
    if len({site.url for site in wanted}) < len(wanted):
        raise Invalid("The second copy must be in another store")
    with keeping(server, tenant), server.pool.session(tenant) as session:
        session.query("DELETE FROM placement WHERE tier = ?", tier.value)
        urls = " ".join(server.store_at(site).url for site in wanted) or "default"
        audit.record(session, audit.OPERATOR, "tenant.placement", f"{tier}: {urls}")
        if not wanted:
            return
        others = session.query("SELECT url, second_url FROM placement")
        in_use = [site for site in sites.every(session) if any(site.url in row for row in others)]
        for site in set(wanted) - {HOME}:
            if any(other.url == site.url and other != site for other in in_use):
                cause = f"The other tier has {shown(site.url)} with another region or class"
                raise Invalid(cause, "Give each a prefix of its own")
            prepare_store(site.url, tuning_of(site))
            sites.add(session, site)
        require_distinct([server.store_of(tenant, site) for site in sites.every(session)])
        first, second, *_ = *(site.url for site in wanted), None
        add = "INSERT INTO placement (tier, url, second_url) VALUES (?, ?, ?)"
        session.query(add, tier.value, first, second)


def require_distinct(stores: list[Store]) -> None:
    """If two URLs led to one store, moving a pack between them would delete it."""
    key = f"probes/{uuid4().hex}"
    with ExitStack() as probes:
        for store in stores:
            if next(store.list(key), None):
                cause = f"The store {shown(store.url)} is one that the tenant has under another URL"
                raise Misuse(cause, "Use one URL for it")
            store.put(key, b"")
            probes.callback(store.delete, key)


def _checked(server: Server, site: Site) -> Site:
    if not (_WORD.fullmatch(site.region) and _WORD.fullmatch(site.storage_class)):
        raise Invalid("A region or a storage class is one word")
    if site.storage_class.lower() in _OFFLINE_CLASSES:
        raise Invalid(f"{site.storage_class} cannot be read at once", "Choose an online class")
    url = normal_url(site.url)
    if url == server.settings.store_url:
        if site.region or site.storage_class:
            cause = "BVFS_STORE_URL takes no region or storage class"
            raise Misuse(cause, "Name another prefix of its bucket")
        return HOME
    if site.region and not url.startswith(("s3:", "gs:")):
        raise Misuse("Only an s3:// or gs:// store takes a region")
    if site.storage_class and url.startswith("file:"):
        raise Invalid("A folder has no storage class")
    return site._replace(url=url)


def place_packs(keeper: TenantKeeper, now: int) -> None:
    """Each step is durable by itself. A pack with no sound copy stays, and is then raised."""
    idle = lifecycle.ages(keeper.server.pool, keeper.tenant).get(Rule.IDLE)
    with keeper.session() as session:
        sites.forget_unused(session)
        if sites.every(session) == [HOME]:
            return
        sites_of, read = rules(session), sites.last_reads(session)
        placed = sites.of_packs(session, [pack.id for pack in garbage.pack_uses(keeper.rows)])
    damaged = 0
    for pack, present in placed.items():
        is_idle = idle is not None and read.get(pack, time_of(pack)) + idle <= now
        wanted = sites_of[Tier.COLD if is_idle else Tier.HOT]
        if present != wanted:
            damaged += not _move(keeper, pack, present, wanted)
    _delete_left(keeper, now - keeper.server.settings.grace)
    if damaged:
        cause = f"{damaged} of the packs cannot be moved, since they are damaged"
        raise BvfsError(errno.EIO, cause, "Run `bvfs-server scrub`")


def copier(keeper: TenantKeeper, source: Site, target: Site) -> PackCopier:
    store_at = partial(keeper.server.store_of, keeper.tenant)
    return PackCopier(store_at(source), store_at(target), CODING, keeper.packs.outbox)


def _move(keeper: TenantKeeper, pack: PackId, present: list[Site], wanted: list[Site]) -> bool:
    held = chunks.in_pack(keeper.rows, pack)
    with keeper.session() as session:  # So a copy that a kill leaves behind is deleted in time.
        sites.mark_leaving(session, pack, [site for site in wanted if site not in present])
    for target in wanted:
        if not (
            copier(keeper, target, target).has_arrived(pack, held)
            or any(copier(keeper, source, target).copy_if_sound(pack, held) for source in present)
        ):
            return False
    keeper.confirm_owner()
    with keeper.session() as session:
        sites.mark_leaving(session, pack, present)
        sites.mark_staying(session, pack, wanted)
    return True


def _delete_left(keeper: TenantKeeper, before: int) -> None:
    store_at = partial(keeper.server.store_of, keeper.tenant)
    with keeper.session() as session:
        due, every = sites.leaving(session, before), sites.every(session)
        staying = sites.of_packs(session, [pack for pack, _ in due])
    if due:
        require_distinct([store_at(site) for site in every])
        keeper.release_packs()  # A recovery looks only in the sites that its backup names.
    for pack, site in due:
        key = pack_key(pack)
        if all(next(store_at(other).list(key), None) for other in staying[pack]):
            keeper.confirm_owner()
            store_at(site).delete(key)
            with keeper.session() as session:
                sites.forget_copy(session, pack, site)
