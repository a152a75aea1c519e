"""What each kind of change adds to the store, and the memory that a large file takes."""

from pathlib import Path

import click

from benchmark.disk import MIB, bytes_under
from benchmark.inputs import Inputs, build_inputs
from benchmark.processes import peak_memory, progress
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import WORKLOADS

LARGE_MIB = 4096
HANDFUL = 5

_FIRST = 'head -c 256M "$IN/big"'

# What is done after the first copy is in, its script, and the MiB that it must stay under.
CHANGES = [
    ("A second copy of a 256 MiB file", f"{_FIRST} >second", 1),
    ("The same with a byte put in front", f"{{ printf x; {_FIRST}; }} >shifted", 9),
    (
        "A 4 KiB overwrite",
        "dd if=/dev/urandom of=first bs=4K count=1 seek=30000 conv=notrunc status=none",
        1,
    ),
    ("5,000 `echo >>` appends", 'for n in $(seq 5000); do echo "line $n" >>log || exit; done', 2),
    ("A 100 GiB sparse file", "truncate -s 100G sparse && echo end >>sparse", 1),
]


@click.command(params=[JSON_OPTION])
def command(json_file: Path | None) -> None:
    """Measure what changes add to the store, and peak memory over a 4 GiB file."""
    inputs = build_inputs()
    with fresh_vault() as vault:
        inputs.shell(f"{_FIRST} >first", vault.folder)
        figures = [_growth(vault, inputs, *change) for change in CHANGES]
        figures += [_move(vault, inputs), _sqlite(vault, inputs)]
        vault.bvfs("check", vault.folder, "--data")
    with fresh_vault() as vault:
        figures += _large_file(vault, inputs)
    publish(figures, json_file)


def _growth(vault: Vault, inputs: Inputs, change: str, script: str, limit: int) -> Figure:
    def stored() -> int:
        vault.sync()
        return bytes_under(vault.path / "store")

    progress(change)
    before = stored()
    inputs.shell(script, vault.folder)
    return Figure(f"{change} adds", (stored() - before) / MIB, "MiB", ("under", limit))


def _move(vault: Vault, inputs: Inputs) -> Figure:
    def chunks() -> int:
        vault.sync()
        return int(vault.ask("stats", vault.folder)["chunks"])

    before = chunks()
    inputs.shell("mkdir folder && mv first folder/moved", vault.folder)
    return Figure("A move adds", chunks() - before, "chunks", ("at most", 0))


def _sqlite(vault: Vault, inputs: Inputs) -> Figure:
    progress("SQLite")
    inputs.shell(WORKLOADS["sqlite"].script, vault.folder)
    versions = len(vault.ask("log", vault.folder / "commits.db"))
    return Figure("1,000 SQLite transactions make", versions, "versions", ("at most", HANDFUL))


def _large_file(vault: Vault, inputs: Inputs) -> list[Figure]:
    def peak(doing: str, probe: str) -> Figure:
        progress(f"{doing.capitalize()} 4 GiB")
        inputs.shell(f"probe {probe} large {LARGE_MIB}", vault.folder)
        vault.sync()
        memory = peak_memory(vault.pid) / MIB
        return Figure(f"The daemon's peak memory, {doing} 4 GiB", memory, "MiB", ("under", 512))

    writing = peak("writing", "write-unique")
    vault.remount()  # Or the kernel would answer the reads from its cache.
    return [writing, peak("reading", "read-unique")]
