"""Files that are written in place, on MinIO: the bytes that they store, and their cold reads."""

import os
import random
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Final

import click

from benchmark.disk import MIB, work_folder
from benchmark.processes import progress, run
from benchmark.proxy import Proxy
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.servers import Minio
from benchmark.suites.bucket import Bvfs
from benchmark.vault import fresh_vault

PAGE = 4096
WRITES = 100  # In each save.
_ROW_BYTES = 900

Workload = Callable[[Path, int, int], Iterator[tuple[int, int]]]
"""Makes a file of a size, then saves it so many times.

Gives the bytes that each step wrote to the file, and those that it wrote to a log beside the file.
"""


def _image(path: Path, size: int, saves: int) -> Iterator[tuple[int, int]]:
    chance = random.Random(1)
    path.write_bytes(os.urandom(size))
    yield size, 0
    for _ in range(saves):
        with path.open("r+b", buffering=0) as file:
            for page in chance.sample(range(size // PAGE), WRITES):
                os.pwrite(file.fileno(), os.urandom(PAGE), page * PAGE)
        yield WRITES * PAGE, 0


def _database(path: Path, size: int, saves: int) -> Iterator[tuple[int, int]]:
    """SQLite writes each page twice: to its log, and then in place."""
    chance, rows = random.Random(1), size // PAGE * (PAGE // _ROW_BYTES)
    with closing(sqlite3.connect(path)) as database:
        with database:
            database.execute("CREATE TABLE item (id INTEGER PRIMARY KEY, data BLOB)")
            add = f"INSERT INTO item VALUES (?, randomblob({_ROW_BYTES}))"
            database.executemany(add, zip(range(rows)))
        database.execute("PRAGMA journal_mode = WAL")
    yield size, 0
    for _ in range(saves):
        with closing(sqlite3.connect(path)) as database:
            with database:
                change = f"UPDATE item SET data = randomblob({_ROW_BYTES}) WHERE id = ?"
                database.executemany(change, zip(chance.sample(range(rows), WRITES)))
            _, pages, _ = database.execute("PRAGMA wal_checkpoint").fetchone()
            log = Path(f"{path}-wal").stat().st_size
        yield pages * PAGE, log


def _served(path: Path, size: int, saves: int) -> Iterator[tuple[int, int]]:
    """Another connection keeps the log in place."""
    steps = _database(path, size, saves)
    yield next(steps)
    with closing(sqlite3.connect(path)) as database:
        database.execute("SELECT 1 FROM item LIMIT 1").fetchall()
        yield from steps


def _measure(
    what: str, workload: Workload, size: int, saves: int, minio: Minio, proxy: Proxy
) -> list[Figure]:
    bucket = minio.make_bucket(workload.__name__.strip("_"))
    with fresh_vault("--store", bucket, env=minio.environment(proxy.port)) as vault:
        client, path = Bvfs(vault, bucket), vault.folder / "file"
        vault.bvfs("config", vault.folder, "indexing", "off")

        def stored(top: Path = vault.folder) -> int:
            vault.sync()
            return int(vault.ask("stats", top)["stored_bytes"])

        def cold_requests() -> int:
            client.remount_cold()
            proxy.reset_counts()
            run("dd", f"if={path}", "of=/dev/null", "bs=1M", "status=none")
            return proxy.requests["GET"]

        def collect() -> None:
            vault.bvfs("gc", vault.folder, "--grace", "0")

        progress(f"{what}: {saves} saves")
        steps = workload(path, size, saves)
        next(steps)
        first, fresh = stored(), cold_requests()
        in_place = logged = 0
        for written, in_log in steps:
            in_place, logged = in_place + written, logged + in_log
            if workload is _served:
                vault.sync()  # It saves the open files, as the mount does each minute.
        changed, added, own = in_place + logged, stored() - first, stored(path) - first
        collect()
        with_past = cold_requests()
        vault.bvfs("prune", vault.folder, "--keep", "1", "--yes")
        vault.bvfs("trash", "purge", vault.folder, "--yes")
        collect()
        held, alone = stored() / path.stat().st_size, cold_requests()
    target: Final = "at most", 1.5
    parts = [
        Figure(f"{what}, stored / its changed pages alone", added / in_place, "x", target),
        Figure(f"{what}, of that for the file", own / in_place, "x", target),
        Figure(f"{what}, of that for its log", (added - own) / in_place, "x"),
    ]
    return [
        Figure(f"{what}, changed", changed / MIB, "MiB"),
        Figure(f"{what}, stored / changed", added / changed, "x", target),
        *(parts if logged else ()),
        Figure(f"{what}, held / kept after `prune` and `gc`", held, "x", ("at most", 1.25)),
        Figure(f"{what}, fresh cold read", fresh, "GETs"),
        Figure(f"{what}, cold read after `gc`", with_past, "GETs", ("at most", 2 * fresh)),
        Figure(f"{what}, and after `prune`", alone, "GETs", ("at most", 2 * fresh)),
    ]


@click.command(params=[JSON_OPTION])
@click.option(
    "--mib",
    type=click.IntRange(1),
    default=200,
    show_default=True,
    help=f"The size of each file. It gets one save of {WRITES} random writes for each MiB.",
)
def command(mib: int, json_file: Path | None) -> None:
    """Count bytes and requests for a disk image and a SQLite database that are written in place."""
    figures = []
    with work_folder() as work, Minio(work) as minio, Proxy(minio.port) as proxy:
        for what, workload in (
            ("A disk image", _image),
            ("A SQLite database", _database),
            ("A SQLite database that stays open", _served),
        ):
            figures += _measure(what, workload, mib * MIB, mib, minio, proxy)
    publish(figures, json_file)
