"""`bvfs backup` beside restic, both encrypted, on the local disk."""

import os
import random
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click

from benchmark.disk import MIB, bytes_under, work_folder
from benchmark.inputs import build_inputs
from benchmark.processes import Failed, progress, run
from benchmark.report import JSON_OPTION, Figure, publish

_BVFS = sys.executable, "-m", "bvfs"
_CHANGED_FILES = 20
_LETTERS = b"abcdefghijklmnopqrstuvwxyz"


class Cost(NamedTuple):
    seconds: float
    cpu: float


@click.command(params=[JSON_OPTION])
@click.option("--copies", type=click.IntRange(1, 26), default=1, help="Times the source tree.")
def command(copies: int, json_file: Path | None) -> None:
    """Time a first night, a night with few changes and a restore, beside restic."""
    if not shutil.which("restic"):
        raise Failed("restic is not on PATH. `scripts/services restic` installs it.")
    with work_folder() as work:
        progress(f"Making {copies} times the tree")
        files = _fill(build_inputs().folder / "tree", work / "source", copies)
        figures = [Figure("Files", len(files), ""), *_figures(work, files)]
    publish(figures, json_file)


def _fill(tree: Path, source: Path, copies: int) -> list[Path]:
    """Each copy has its letters rotated, so that it compresses alike and shares no chunks."""
    files = []
    for copy in range(copies):
        shutil.copytree(tree, top := source / str(copy), symlinks=True)
        table = bytes.maketrans(_LETTERS, _LETTERS[copy:] + _LETTERS[:copy])
        for path in sorted(top.rglob("*")):
            if path.is_file() and not path.is_symlink():
                path.write_bytes(path.read_bytes().translate(table))
                files.append(path)
    return files


def _figures(work: Path, files: list[Path]) -> Iterator[Figure]:
    source, vault, repository = work / "source", work / "vault", work / "repository"
    env = dict.fromkeys(["BVFS_PASSPHRASE", "RESTIC_PASSWORD"], "a long passphrase")
    env |= {"RESTIC_REPOSITORY": str(repository), "RESTIC_CACHE_DIR": str(work / "cache")}

    def cost(*words: str | Path) -> Cost:
        os.sync()
        before = sum(os.times()[2:4])
        return Cost(run(*words, env=env).seconds, sum(os.times()[2:4]) - before)

    def night(prepare: Callable[[list[Path]], None] = _cache) -> tuple[Cost, Cost]:
        """Both find the source alike. Otherwise the first would fetch it for the second."""
        prepare(files)
        ours = cost(*_BVFS, "backup", source, "/files", "--vault", vault)
        prepare(files)
        return ours, cost("restic", "backup", source)

    for what, prepare in ("First night, from the disk", _evict), ("First night, cached", _cache):
        for made in filter(Path.exists, (vault, repository)):
            shutil.rmtree(made)
        cost(*_BVFS, "init", vault, "--encrypt")
        cost("restic", "init")
        yield from _compared(what, *night(prepare), 1.5)
    for path in random.Random(0).sample(files, _CHANGED_FILES):
        with path.open("ab") as file:
            file.write(b"One more line.\n")
    yield from _compared(f"A night with {_CHANGED_FILES} changed files", *night(), 1)
    ours, theirs = bytes_under(vault / "store"), bytes_under(repository)
    yield Figure("Store: bvfs", ours / MIB, "MiB")
    yield Figure("Store: restic", theirs / MIB, "MiB")
    yield Figure("Store: bvfs over restic", ours / theirs, "x", ("at most", 1))
    got = cost(*_BVFS, "get", "/files", work / "got", "--vault", vault)
    yield from _compared("Restore", got, cost("restic", "restore", "latest", "-t", work / "theirs"))
    run("diff", "-r", "--no-dereference", source, work / "got")


def _cache(files: list[Path]) -> None:
    for path in files:
        path.read_bytes()


def _evict(files: list[Path]) -> None:
    """Only their bytes leave memory, so the programs themselves start as usual."""
    os.sync()
    for path in files:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _compared(what: str, ours: Cost, theirs: Cost, most: float | None = None) -> Iterator[Figure]:
    for name, each in ("bvfs", ours), ("restic", theirs):
        yield Figure(f"{what}: {name}", each.seconds, "s")
        yield Figure(f"{what}: {name}'s CPU", each.cpu, "s")
    ratio = ours.seconds / theirs.seconds
    yield Figure(f"{what}: bvfs over restic", ratio, "x", ("at most", most) if most else None)
