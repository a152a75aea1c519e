"""Reading every copy of a pack, and mending a bad one from a good one."""

import logging
from typing import NamedTuple

from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.catalog.tables.garbage import PackUse
from bvfs.model.limits import GIB
from bvfs.upkeep import scrubber
from bvfs_server.db import sites
from bvfs_server.services.placement.tiering import copier
from bvfs_server.services.upkeep.keeper import TenantKeeper

log = logging.getLogger(__name__)

_BYTES_A_RUN = 16 * GIB  # The tenant's other upkeep waits meanwhile.


class Scrubbed(NamedTuple):
    packs: int
    repaired_copies: int
    damaged_chunks: int  # In quarantine, for lack of any good copy.


def scrub_due(keeper: TenantKeeper, now: int) -> None:
    """Damage that other upkeep has met comes first, where there is another copy to mend it from."""
    damaged = [pack for pack in garbage.pack_uses(keeper.rows) if pack.has_damage]
    with keeper.session() as session:
        placed = sites.of_packs(session, [pack.id for pack in damaged])
    allowance, mendable = _BYTES_A_RUN, [pack for pack in damaged if len(placed[pack.id]) > 1]
    for pack in dict.fromkeys([*mendable, *scrubber.due(keeper.rows, now)]):
        _scrub(keeper, pack, now)
        if (allowance := allowance - pack.size) <= 0:
            return


def scrub_all(keeper: TenantKeeper, now: int) -> Scrubbed:
    packs = garbage.pack_uses(keeper.rows)
    repaired = sum(_scrub(keeper, pack, now) for pack in packs)
    return Scrubbed(len(packs), repaired, quarantine.count(keeper.rows))


def _scrub(keeper: TenantKeeper, pack: PackUse, now: int) -> int:
    """Returns how many copies it mended."""
    held = chunks.in_pack(keeper.rows, pack.id)
    with keeper.session() as session:
        copies, every = sites.of_packs(session, [pack.id])[pack.id], sites.every(session)
    bad = [site for site in copies if not copier(keeper, site, site).has_arrived(pack.id, held)]
    sources = [site for site in every if site not in bad]  # A copy that is leaving serves too.
    mended = [
        site
        for site in bad
        if any(copier(keeper, source, site).copy_if_sound(pack.id, held) for source in sources)
    ]
    if bad:
        name = f"Pack {pack.id.hex()} of tenant {keeper.tenant}"
        log.warning("%s had %d bad copies, and %d were mended", name, len(bad), len(mended))
    if mended == bad:
        keeper.commit(quarantine.mark_scrubbed, pack.id, now, True)
    else:
        scrubber.scrub(keeper, pack, now)
    return len(mended)
