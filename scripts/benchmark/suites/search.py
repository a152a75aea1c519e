"""How fast a rare word is found, and what the index costs in space and in others' time."""

import hashlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import click

from benchmark.disk import MIB, work_folder
from benchmark.inputs import Inputs, build_inputs
from benchmark.processes import Failed, Finished, progress, run
from benchmark.report import JSON_OPTION, Bound, Figure, publish
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import WORKLOADS
from bvfs.vault.indexing import QUIET_SECONDS

RARE_WORD = "heappushpop"
COPIES = 5
BESIDE_INDEXING = ("ls", "grep_warm", "rsync", "write", "rm")

Goal = tuple[Bound, float]


@click.command(params=[JSON_OPTION])
@click.option("--rounds", type=click.IntRange(1), default=5, show_default=True)
@click.option("--only", type=click.Choice(["finding", "workloads"]), help="Measure just this.")
def command(rounds: int, only: str | None, json_file: Path | None) -> None:
    """Time `bvfs grep` against grep and ripgrep, and workloads with and without indexing."""
    inputs = build_inputs()
    figures = [] if only == "workloads" else _finding(inputs, rounds)
    if only != "finding":
        figures += _workloads(inputs, rounds)
    publish(figures, json_file)


def _finding(inputs: Inputs, rounds: int) -> list[Figure]:
    with fresh_vault() as vault, work_folder() as local:
        progress("One tree")
        for folder in vault.folder, local:
            inputs.shell(WORKLOADS["untar"].script, folder)
        indexing = vault.bvfs("index", vault.folder).seconds
        size, text = (vault.path / "index.db").stat().st_size, _distinct_text(local)
        figures = [
            Figure("Indexing the tree", indexing, "s"),
            Figure("The index", size / MIB, "MiB", ("under", round(text / MIB))),
            *_rare_word("One tree", vault, local, rounds, None),
        ]
        progress(f"{COPIES} copies")
        for number in range(1, COPIES):
            vault.bvfs("cp", vault.folder / "tree", vault.folder / f"copy{number}")
            run("cp", "-a", local / "tree", local / f"copy{number}")
        indexing = vault.bvfs("index", vault.folder).seconds
        figures.append(Figure(f"Indexing {COPIES - 1} more copies", indexing, "s"))
        return figures + _rare_word(f"{COPIES} copies", vault, local, rounds, ("at least", 3))


def _distinct_text(folder: Path) -> int:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    texts = (data for data in map(Path.read_bytes, files) if b"\0" not in data)
    return sum({hashlib.sha256(data).digest(): len(data) for data in texts}.values())


def _rare_word(
    tree: str, vault: Vault, local: Path, rounds: int, goal: Goal | None
) -> list[Figure]:
    def timed(find: Callable[[], Finished]) -> tuple[float, int]:
        lines = len(find().output.splitlines())  # This warms the caches too.
        return median(find().seconds for _ in range(rounds)) * 1e3, lines

    ours, found = timed(lambda: vault.bvfs("grep", RARE_WORD, vault.folder))
    grep, expected = timed(lambda: run("grep", "-rI", RARE_WORD, local))
    if found != expected:
        raise Failed(f"`bvfs grep` printed {found} lines, and `grep` {expected}.")
    ripgrep = timed(lambda: run("rg", RARE_WORD, local))[0] if shutil.which("rg") else None
    search, _ = timed(lambda: vault.bvfs("search", RARE_WORD, vault.folder))
    return [
        Figure(f"{tree}: `bvfs grep` for a rare word, whole process", ours, "ms"),
        Figure(f"{tree}: `bvfs search`", search, "ms"),
        Figure(f"{tree}: `grep -r` on the local disk, warm", grep, "ms"),
        Figure(f"{tree}: ripgrep on the local disk, warm", ripgrep, "ms"),
        Figure(f"{tree}: `grep -r` takes", grep / ours, "times as long", goal),
    ]


def _workloads(inputs: Inputs, rounds: int) -> list[Figure]:
    seconds: dict[tuple[str, str], list[float]] = {}
    for number in range(rounds):
        for mode in ("manual", "background")[:: -1 if number % 2 else 1]:
            progress(f"Round {number + 1} of {rounds}: indexing is {mode}")
            for name, taken in _time_workloads(inputs, mode).items():
                seconds.setdefault((name, mode), []).append(taken)
    ratios = {
        name: median(seconds[name, "background"]) / median(seconds[name, "manual"])
        for name in BESIDE_INDEXING
    }
    figures = [Figure(f"`{name}` with indexing takes", r, "times") for name, r in ratios.items()]
    mean = geometric_mean(ratios.values())
    return [*figures, Figure("Their geometric mean", mean, "times", ("at most", 1.15))]


def _time_workloads(inputs: Inputs, mode: str) -> dict[str, float]:
    """The worst case: they begin while the indexer is at work on a tree."""
    with fresh_vault() as vault:
        vault.bvfs("config", vault.folder, "indexing", mode)
        inputs.shell(WORKLOADS["untar"].script, vault.folder)
        inputs.shell(WORKLOADS["grep_warm"].script, vault.folder)
        time.sleep(2 * QUIET_SECONDS)
        if mode == "background" and not (vault.path / "index.db").exists():
            raise Failed("The mount did not start to index.")
        return {
            name: inputs.shell(WORKLOADS[name].script, vault.folder).seconds
            for name in BESIDE_INDEXING
        }
