"""What pruning and collecting cost, and what they cost a mount that is in use."""

import os
from pathlib import Path

import click

from benchmark.processes import progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.vault import Vault, fresh_vault

_VERSIONS = 3
_MIB = 1 << 20


@click.command(params=[JSON_OPTION])
@click.option("--files", default=10_000, show_default=True, help="Each has three versions.")
def command(json_file: Path | None, files: int) -> None:
    """Time prune and gc, and the longest that a request waits meanwhile."""
    with fresh_vault() as vault:
        progress(f"Saving {files * _VERSIONS:,} versions")
        _fill(vault, files)
        figures = [Figure("The catalog at first", _catalog_mib(vault), "MiB")]
        erased = f"{files * (_VERSIONS - 1):,} versions"
        figures += _beside_requests(vault, f"`prune` of {erased}", "prune", "--keep", "1")
        figures += _beside_requests(vault, "`gc --grace 0` after it", "gc", "--grace", "0")
        figures += _beside_requests(vault, "`gc` with nothing to free", "gc")
        figures.append(Figure("The catalog at last", _catalog_mib(vault), "MiB"))
    publish(figures, json_file)


def _fill(vault: Vault, files: int) -> None:
    for number in range(files):
        folder = vault.folder / str(number // 100)
        folder.mkdir(exist_ok=True)
        for _ in range(_VERSIONS):
            (folder / str(number)).write_bytes(os.urandom(2048))
    vault.sync()


def _catalog_mib(vault: Vault) -> float:
    return sum(file.stat().st_size for file in vault.path.glob("catalog.db*")) / _MIB


def _beside_requests(vault: Vault, name: str, *arguments: str) -> list[Figure]:
    seconds, wait = vault.longest_wait(*arguments, vault.folder)
    return [Figure(name, seconds, "s"), Figure("A request's longest wait", wait * 1000, "ms")]
