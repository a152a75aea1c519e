"""How soon a lock passes to another mount, and what a lease's holder pays for being a replica."""

import fcntl
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median

import click

from benchmark.processes import progress, run
from benchmark.report import JSON_OPTION, Figure, publish
from benchmark.suites.server import dev_server
from benchmark.vault import Vault, fresh_vault

_PAUSE_SECONDS = 0.2
_GIT = {
    "GIT_CONFIG_GLOBAL": "/dev/null",
    **{f"GIT_{who}_NAME": "bench" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "bench@example.org" for who in ("AUTHOR", "COMMITTER")},
}


def _step(folder: Path) -> tuple[float, int]:
    """Add a line under the lock. Gives the moment at which it had that, and the lines before."""
    with open(folder / "lock", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        had = time.perf_counter()
        with open(folder / "steps", "a+") as steps:
            steps.seek(0)
            before = len(steps.readlines())
            steps.write("step\n")
    return had, before


def _passing(one: Vault, two: Vault, turns: int) -> float | None:
    """From one mount's unlock to the other's lock. None if locks do not hold across mounts."""
    waits = []
    with ThreadPoolExecutor(1) as pool:
        for turn in range(turns):
            with open(one.folder / "lock", "a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                waiter = pool.submit(_step, two.folder)
                time.sleep(_PAUSE_SECONDS)
                with open(one.folder / "steps", "a") as steps:
                    steps.write("step\n")
                let_go = time.perf_counter()
            had, before = waiter.result()
            if before != 2 * turn + 1:
                return None
            waits.append(had - let_go)
    return median(waits)


def _sqlite(mode: str, commits: int, folder: Path) -> float:
    with closing(sqlite3.connect(folder / "bench.db", isolation_level=None)) as db:
        db.executescript(f"pragma journal_mode={mode}; create table note(body)")
        began = time.perf_counter()
        for _ in range(commits):
            db.execute("insert into note values(randomblob(200))")
        return time.perf_counter() - began


def _git(commits: int, folder: Path) -> float:
    git, seconds = partial(run, "git", "-C", folder, env=_GIT), 0.0
    git("init", "-qb", "main")
    for number in range(commits):
        (folder / str(number)).write_text(f"{folder} {number}")
        git("add", ".")
        seconds += git("commit", "-qm", "Add a file").seconds
    return seconds


def _ratio(work: Callable[[Path], float], replica: Vault, embedded: Vault, rounds: int) -> float:
    def timed(vault: Vault) -> float:
        (folder := vault.folder / str(time.time_ns())).mkdir()
        seconds = work(folder)
        vault.sync()  # So that neither pays for the other's background work.
        return seconds

    return median(timed(replica) / timed(embedded) for _ in range(rounds))


@click.command(params=[JSON_OPTION])
@click.option("--turns", type=click.IntRange(1), default=21, show_default=True)
@click.option("--commits", type=click.IntRange(20), default=1000, show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
def command(turns: int, commits: int, rounds: int, json_file: Path | None) -> None:
    """Pass a lock between two mounts, and commit in SQLite and git beside an embedded vault.

    Git makes a twentieth as many commits as SQLite.
    """
    works = {
        "SQLite commits with a rollback journal": partial(_sqlite, "delete", commits),
        "SQLite commits with a WAL": partial(_sqlite, "wal", commits),
        "`git commit`": partial(_git, commits // 20),
    }
    with dev_server() as server:
        mount = partial(fresh_vault, "--server", server.url, env=server.new_tenant())
        with mount() as one:
            with mount() as two:
                progress("Passing a lock")
                passing = _passing(one, two, turns)
            figures = [
                Figure("A lock passes to another device (median)", passing, "s", ("under", 0.3))
            ]
            with fresh_vault() as embedded:
                for name, work in works.items():
                    progress(name)
                    ratio = _ratio(work, one, embedded, rounds)
                    measure = f"{name}, against an embedded vault"
                    figures.append(Figure(measure, ratio, "times", ("at most", 1.2)))
    publish(figures, json_file)
