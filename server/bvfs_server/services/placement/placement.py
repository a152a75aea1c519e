"""The rules that say in which stores a tenant's packs belong."""

import re
from contextlib import ExitStack
from enum import StrEnum
from uuid import UUID, uuid4

from bvfs.model.text import shown
from bvfs.stores.protocol import Store
from bvfs.stores.urls import normal_url, prepare_store
from bvfs_server.db import sites
from bvfs_server.db.session import DbSession
from bvfs_server.db.sites import HOME, Site
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts import audit
from bvfs_server.services.server import Server, tuning_of
from bvfs_server.services.upkeep.keeper import keeping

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
                raise Invalid(cause, "Use one URL for it")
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
            raise Invalid(cause, "Name another prefix of its bucket")
        return HOME
    if site.region and not url.startswith(("s3:", "gs:")):
        raise Invalid("Only an s3:// or gs:// store takes a region")
    if site.storage_class and url.startswith("file:"):
        raise Invalid("A folder has no storage class")
    return site._replace(url=url)
