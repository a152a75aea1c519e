"""Filled vaults, which take longer to make than to measure, and so stay between runs."""

import time
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from benchmark.disk import home
from benchmark.processes import Failed, progress, run
from benchmark.scale.dimensions import DIMENSIONS
from benchmark.scale.filling import fill, nothing
from benchmark.vault import BVFS
from bvfs.catalog.sqlite import schema
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import counters


@cache
def kept_folder() -> Path:
    """It is emptied if this release has another schema, or cannot read what it holds."""
    folder = home() / "scale"
    sample, made_with = folder / "sample", folder / "schema.sql"
    if made_with.exists() and made_with.read_text() == "".join(schema.MIGRATIONS):
        with suppress(Failed):
            run(BVFS, "check", "--data", "--vault", sample)
            return folder
    run("rm", "-rf", "--one-file-system", folder)
    fill(sample, nothing, 0)
    made_with.write_text("".join(schema.MIGRATIONS))
    return folder


def filled(dimension: str, size: int) -> Path:
    vault = kept_folder() / f"{dimension}-{size}"
    if not vault.exists():
        progress(f"Filling {vault}")
        run("rm", "-rf", draft := vault.with_suffix(".new"))
        fill(draft, DIMENSIONS[dimension].shape, size)
        draft.rename(vault)
    if not (mark := vault.with_suffix(".collected")).exists():
        # How many packs are small enough to merge depends on how fast the vault was filled.
        run(BVFS, "gc", "--grace", "0", "--vault", vault)
        mark.touch()
    return vault


def copy_for_a_trial(vault: Path, to: Path) -> None:
    """However old the original is, the copy's daily upkeep is not due."""
    run("cp", "-a", vault, to)
    with closing(Catalog(to / "catalog.db", b"")) as catalog:
        catalog.run(counters.put, counters.TENDED, time.time_ns())
        catalog.commit()
    run("sync", "-f", to)
