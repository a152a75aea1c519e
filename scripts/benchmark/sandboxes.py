"""What a sandbox costs: the time until its command has run, and the catalog's growth."""

from collections.abc import Iterator
from statistics import median

from benchmark.disk import work_folder
from benchmark.processes import progress, run
from benchmark.report import Figure
from benchmark.scale.filling import fill, many_files
from benchmark.vault import BVFS, Vault

_REPEATS = 3


def figures(files: int) -> Iterator[Figure]:
    with work_folder() as work:
        vault = Vault(work, (), {})
        progress(f"Making {files:,} files for a sandbox")
        fill(vault.path, many_files, files)
        before = _catalog_bytes(vault)
        try:
            vault.mount()
            new, again = _start(vault), median(_start(vault) for _ in range(_REPEATS))
            vault.unmount()
        finally:
            vault.abandon()
        yield Figure(f"`exec --sandbox true` in {files:,} files", new, "s")
        yield Figure("The same in a fork that exists", again, "s")
        yield Figure("The fork adds to the catalog", _catalog_bytes(vault) - before, "bytes")


def _start(vault: Vault) -> float:
    words = "exec", "--sandbox", "--name", "bench", "true"
    return run(BVFS, *words, cwd=vault.folder / "top", env=vault.env).seconds


def _catalog_bytes(vault: Vault) -> int:
    """Unmounted, it has no log beside it."""
    return (vault.path / "catalog.db").stat().st_size
