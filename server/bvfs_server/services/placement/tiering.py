"""Moving packs to where the rules want them: copy, verify, switch, and delete after the grace."""

import errno
from functools import partial

from bvfs.catalog.tables import chunks, garbage
from bvfs.content.pack import pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.ids import PackId, time_of
from bvfs.upkeep.copying import PackCopier
from bvfs_server.db import sites
from bvfs_server.db.sites import HOME, Site
from bvfs_server.services.placement import placement
from bvfs_server.services.placement.placement import Tier
from bvfs_server.services.server import CODING
from bvfs_server.services.upkeep import lifecycle
from bvfs_server.services.upkeep.keeper import TenantKeeper
from bvfs_server.services.upkeep.lifecycle import Rule


def place_packs(keeper: TenantKeeper, now: int) -> None:
    """Each step is durable by itself. A pack with no sound copy stays, and is then raised."""
    idle = lifecycle.ages(keeper.server.pool, keeper.tenant).get(Rule.IDLE)
    with keeper.session() as session:
        sites.forget_unused(session)
        if sites.every(session) == [HOME]:
            return
        rules, read = placement.rules(session), sites.last_reads(session)
        placed = sites.of_packs(session, [pack.id for pack in garbage.pack_uses(keeper.rows)])
    damaged = 0
    for pack, present in placed.items():
        is_idle = idle is not None and read.get(pack, time_of(pack)) + idle <= now
        wanted = rules[Tier.COLD if is_idle else Tier.HOT]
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
        placement.require_distinct([store_at(site) for site in every])
        keeper.release_packs()  # A recovery looks only in the sites that its backup names.
    for pack, site in due:
        key = pack_key(pack)
        if all(next(store_at(other).list(key), None) for other in staying[pack]):
            keeper.confirm_owner()
            store_at(site).delete(key)
            with keeper.session() as session:
                sites.forget_copy(session, pack, site)
