"""What it costs to name, compare and undo the past, and what a long past costs the present."""

import os
import time
from pathlib import Path
from statistics import median

import click

from benchmark.inputs import Inputs, build_inputs
from benchmark.processes import progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.vault import Vault, fresh_vault

CHANGES = 100_000
_REPEATS = 5
_NAMES = 200


@click.command(params=[JSON_OPTION])
def command(json_file: Path | None) -> None:
    """Time snapshot, fork, diff and restore on a large tree, and listing after many changes."""
    inputs = build_inputs()
    with fresh_vault() as vault:
        figures = _large_tree(vault, inputs)
    with fresh_vault() as vault:
        figures += _long_past(vault)
    publish(figures, json_file)


def _large_tree(vault: Vault, inputs: Inputs) -> list[Figure]:
    tree, files = vault.folder / "tree", f"{inputs.count_files():,} files"
    figures = [Figure("A snapshot of an empty vault", _snapshot(vault, "empty"), "s")]
    progress("Unpacking")
    inputs.shell('cp -a "$IN/tree" tree', vault.folder)
    figures.append(Figure(f"A snapshot of {files}", _snapshot(vault, "full"), "s"))
    for count in (10, 1000):
        edit = f"find tree -name '*.h' -type f | head -{count} | xargs truncate -s 1"
        inputs.shell(edit, vault.folder)
        vault.sync()
        diff = vault.bvfs("diff", tree, "--from", "full-0", "--json").seconds
        restore = vault.bvfs("restore", tree, "--at", "full-0").seconds
        figures.append(Figure(f"`diff --json` of {count:,} changed files", diff, "s"))
        figures.append(Figure(f"`restore` of {count:,} changed files", restore, "s"))
    chunks = _chunks(vault)
    for flags in ((), ("--at", "full-0")):
        progress("Removing and restoring")
        inputs.shell("rm -rf tree", vault.folder)
        seconds = vault.bvfs("restore", tree, *flags).seconds
        name = " ".join(["restore", *flags[:1]])
        figures.append(Figure(f"`{name}` after `rm -rf` of {files}", seconds, "s", ("under", 5)))
        compared = inputs.shell('rsync -naHci --delete "$IN/tree/" tree/', vault.folder)
        lines = len(compared.output.splitlines())
        figures.append(
            Figure("Then `rsync -naHci --delete` prints", lines, "lines", ("at most", 0))
        )
    inputs.shell("rm -rf tree", vault.folder)
    _, wait = vault.longest_wait("restore", tree)
    figures.append(Figure("A request's longest wait during such a restore", wait * 1000, "ms"))
    fork = vault.bvfs("fork", tree, vault.folder / "fork").seconds
    figures.append(Figure(f"`fork` of {files}", fork, "s", ("under", 2)))
    added = _chunks(vault) - chunks
    return [*figures, Figure("The restores and the fork add", added, "chunks", ("at most", 0))]


def _snapshot(vault: Vault, name: str) -> float:
    vault.sync()
    create = (("snapshot", "create", f"{name}-{n}", vault.folder) for n in range(_REPEATS))
    return median(vault.bvfs(*arguments).seconds for arguments in create)


def _chunks(vault: Vault) -> int:
    vault.sync()
    return int(vault.ask("stats", vault.folder)["chunks"])


def _long_past(vault: Vault) -> list[Figure]:
    """The changes all fall on the one folder that is timed, and on its names."""
    names = [vault.folder / f"file-{n}" for n in range(_NAMES)]
    for name in names:
        name.touch()
    before = _present(vault, names)
    progress(f"Making {CHANGES:,} changes")
    for n in range(CHANGES // 2):
        temporary = vault.folder / f"temporary-{n}"
        os.mknod(temporary)
        temporary.rename(names[n % _NAMES])
    after = _present(vault, names)
    figures = []
    for doing, first, last in zip(("Looking up", "Listing"), before, after, strict=True):
        figures.append(Figure(f"{doing} {_NAMES} files, with no past", first * 1000, "ms"))
        figures.append(Figure(f"The same after {CHANGES:,} changes", last * 1000, "ms"))
    return figures


def _present(vault: Vault, names: list[Path]) -> tuple[float, float]:
    """The seconds to look up each name, and to list them, with nothing cached."""
    lookups, listings = [], []
    for _ in range(_REPEATS):
        vault.remount()
        began = time.perf_counter()
        for name in names:
            name.stat()
        lookups.append(time.perf_counter() - began)
        began = time.perf_counter()
        os.listdir(vault.folder)
        listings.append(time.perf_counter() - began)
    return median(lookups), median(listings)
