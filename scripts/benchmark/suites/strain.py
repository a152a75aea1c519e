"""Loads that are hard on a mount: copies, random reads, many open files, and too few cores."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import click

from benchmark import probes
from benchmark.disk import work_folder
from benchmark.inputs import Inputs, build_inputs, require_cache_control
from benchmark.processes import paused, progress
from benchmark.report import JSON_OPTION, Figure, among, publish
from benchmark.servers import Minio
from benchmark.targets import TARGETS
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import WORKLOADS

COPY_MIB, RANDOM_MIB, READS, OPEN_FILES = 1024, 512, 5000, 10_000


@dataclass(frozen=True)
class Bench:
    inputs: Inputs
    rounds: int
    shrink: int

    def sized(self, full: int) -> int:
        return max(full // self.shrink, 1)

    def median(self, measure: Callable[[], float]) -> float:
        return median(measure() for _ in range(self.rounds))

    def cold(self, script: str, folder: Path) -> float:
        self.inputs.drop_caches()
        return self.inputs.shell(script, folder).seconds


def _copy(bench: Bench) -> list[Figure]:
    size = bench.sized(COPY_MIB)
    with fresh_vault() as vault, work_folder() as outside:
        bench.inputs.shell(f"probe write-unique file {size}", vault.folder)
        vault.sync()

        def copy_to(path: Path) -> float:
            path.unlink(missing_ok=True)
            return bench.cold(f'cp file "{path}"', vault.folder)

        within = bench.median(partial(copy_to, vault.folder / "copy"))
        out = bench.median(partial(copy_to, outside / "copy"))
    return [
        Figure(f"`cp` of {size:,} MiB within a mount", within, "s"),
        Figure("The same out of the mount", out, "s"),
        Figure("Within / out", within / out, "x", ("under", 0.2)),
    ]


@contextmanager
def _encrypted() -> Iterator[Vault]:
    with work_folder() as work:
        vault = Vault(work, (), {"BVFS_PASSPHRASE": "for the benchmark"})
        vault.bvfs("init", vault.path, "--encrypt")
        with vault.mounted():
            yield vault


@contextmanager
def _on_a_bucket() -> Iterator[Vault]:
    with work_folder() as work, Minio(work) as minio:
        bucket = minio.make_bucket("random")
        with fresh_vault("--store", bucket, env=minio.environment()) as vault:
            yield vault


def _random(bench: Bench) -> list[Figure]:
    """rclone reads every file from a plain copy in its cache, so one figure of its serves all."""
    size, reads = bench.sized(RANDOM_MIB), bench.sized(READS)
    script = f"probe random-reads file {reads}"
    with TARGETS["rclone"].mount() as peer:
        bench.inputs.shell(f"probe write-unique file {size}", peer.folder)
        # Its upload would compete with the reads.
        bench.inputs.shell("until test -e store/file; do sleep 0.1; done", peer.state)
        theirs = bench.median(partial(bench.cold, script, peer.folder))
    figures = [Figure(f"{reads:,} cold reads of 4 KiB in {size:,} MiB, rclone", theirs, "s")]
    for kind, make, fill in (
        ("plain", fresh_vault, "write-unique"),
        ("compressed", fresh_vault, "write-text"),
        ("encrypted", _encrypted, "write-unique"),
        ("cached from a bucket", _on_a_bucket, "write-unique"),
    ):
        progress(f"  {kind}")
        with make() as vault:
            bench.inputs.shell(f"probe {fill} file {size}", vault.folder)
            vault.sync()
            bench.inputs.shell("cat file >/dev/null", vault.folder)  # Fills a bucket's cache.

            def first_reads(vault: Vault = vault) -> float:
                vault.remount()
                return bench.cold(script, vault.folder)

            first = bench.median(first_reads)
            again = bench.median(partial(bench.cold, script, vault.folder))
        figures += [
            Figure(f"bvfs, {kind}, newly mounted", first, "s"),
            Figure(f"rclone / bvfs, {kind}, newly mounted", theirs / first, "x", ("over", 1)),
            Figure(f"rclone / bvfs, {kind}, once more", theirs / again, "x", ("over", 1)),
        ]
    return figures


def _open(bench: Bench) -> list[Figure]:
    def open_and_write(count: int) -> float:
        with fresh_vault() as vault:
            probe = sys.executable, "-I", probes.__file__, "hold-open", str(vault.folder)
            began = time.perf_counter()
            with paused(*probe, str(count)):
                return time.perf_counter() - began

    counts = bench.sized(OPEN_FILES // 10), bench.sized(OPEN_FILES)
    few, many = (bench.median(partial(open_and_write, count)) for count in counts)
    return [
        Figure(f"Opening and writing {counts[0]:,} files at once", few, "s"),
        Figure(f"Opening and writing {counts[1]:,} files at once", many, "s"),
        Figure("Their ratio", many / few, "x", ("at most", 13)),
    ]


@contextmanager
def _one_core() -> Iterator[None]:
    """Daemons and workloads inherit it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def _busy_cores() -> Iterator[None]:
    spin = "setpriv", "--pdeathsig", "KILL", "sh", "-c", "while :; do :; done"
    with ExitStack() as spinners:
        for _ in os.sched_getaffinity(0):
            spinners.callback(spinners.enter_context(subprocess.Popen(spin)).kill)
        yield


def _untar(bench: Bench, *, busy: bool) -> list[Figure]:
    script = WORKLOADS["untar"].script
    if bench.shrink > 1:
        share = bench.sized(bench.inputs.count_files())
        script = f'tar tf "$IN/tree.tar" | head -{share} | {script} --no-recursion -T -'

    def untar(target: str) -> float:
        bench.inputs.drop_caches()
        with (_busy_cores if busy else _one_core)(), TARGETS[target].mount() as mounted:
            return bench.inputs.shell(script, mounted.folder).seconds

    ours, theirs = (bench.median(partial(untar, target)) for target in ("bvfs", "bindfs"))
    what = "`untar` with every core busy" if busy else "`untar` on one core"
    return [
        Figure(f"{what}, bvfs", ours, "s"),
        Figure(f"{what}, bindfs", theirs, "s"),
        Figure(f"{what}, bvfs / bindfs", ours / theirs, "x", ("at most", 2)),
    ]


ROWS: dict[str, Callable[[Bench], list[Figure]]] = {
    "copy": _copy,
    "random": _random,
    "open": _open,
    "one_core": partial(_untar, busy=False),
    "busy_cores": partial(_untar, busy=True),
}


@click.command(params=[JSON_OPTION])
@click.option(
    "--rows", metavar="NAME,...", callback=among(ROWS), help=f"Of {', '.join(ROWS)}. Default: all."
)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--shrink", type=click.IntRange(1), default=1, help="Divide every size by this, for a trial."
)
def command(rows: list[str], rounds: int, shrink: int, json_file: Path | None) -> None:
    """Time copies, random reads, many open files, and `untar` short of cores. Needs root."""
    require_cache_control()
    bench, figures = Bench(build_inputs(), rounds, shrink), []
    for row in rows or ROWS:
        progress(row)
        figures += ROWS[row](bench)
    publish(figures, json_file)
