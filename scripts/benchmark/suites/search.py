"""How fast a rare word is found, and what the index costs in space and in others' time."""

import hashlib
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import click

from benchmark.disk import MIB, work_folder
from benchmark.inputs import Inputs, build_inputs, require_cache_control
from benchmark.processes import Failed, Finished, children_cpu_seconds, progress, run
from benchmark.report import JSON_OPTION, Bound, Figure, publish
from benchmark.vault import Vault, fresh_vault
from benchmark.workloads import EVERYDAY
from bvfs.mount.indexing import QUIET_SECONDS

RARE_WORD = "heappushpop"
COPIES = 5
REPEATS = 7  # Of each search.
MOST_ROUNDS, BUDGET_S = 5, 450
INDEXER_START_S = 90

Goal = tuple[Bound, float]


class Turn(NamedTuple):
    seconds: dict[str, float]
    indexer_cpu: float


@click.command(params=[JSON_OPTION])
@click.option(
    "--rounds",
    type=click.IntRange(1),
    help=f"Of the workloads. By default up to {MOST_ROUNDS}, as many as fit in {BUDGET_S} s.",
)
@click.option("--only", type=click.Choice(["finding", "workloads"]), help="Measure just this.")
def command(rounds: int | None, only: str | None, json_file: Path | None) -> None:
    """Time `bvfs grep` against grep and ripgrep, and workloads with and without indexing."""
    deadline = math.inf if rounds else time.monotonic() + BUDGET_S
    if only != "finding":
        require_cache_control()
    inputs = build_inputs()
    figures = [] if only == "workloads" else _finding(inputs)
    if only != "finding":
        figures += _workloads(inputs, rounds or MOST_ROUNDS, deadline)
    publish(figures, json_file)


def _finding(inputs: Inputs) -> list[Figure]:
    with fresh_vault() as vault, work_folder() as local:
        progress("One tree")
        for folder in vault.folder, local:
            inputs.shell(EVERYDAY["untar"].script, folder)
        indexing = vault.bvfs("index", vault.folder).seconds
        size, text = (vault.path / "index.db").stat().st_size, _distinct_text(local)
        figures = [
            Figure("Indexing the tree", indexing, "s"),
            Figure("The distinct text in it", text / MIB, "MiB"),
            Figure("The index", size / MIB, "MiB"),
            Figure("The index / the text", size / text, "x", ("under", 1)),
            *_rare_word("No copies", vault, local, None),
        ]
        progress(f"{COPIES} copies")
        for number in range(1, COPIES):
            vault.bvfs("cp", vault.folder / "tree", vault.folder / f"copy{number}")
            run("cp", "-a", local / "tree", local / f"copy{number}")
        indexing = vault.bvfs("index", vault.folder).seconds
        size = (vault.path / "index.db").stat().st_size
        figures += [
            Figure(f"Indexing {COPIES - 1} more copies", indexing, "s"),
            Figure(f"The index of {COPIES} copies / the text", size / text, "x", ("under", 1)),
        ]
        return figures + _rare_word(f"{COPIES} copies", vault, local, ("at least", 3))


def _distinct_text(folder: Path) -> int:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    texts = (data for data in map(Path.read_bytes, files) if b"\0" not in data)
    return sum({hashlib.sha256(data).digest(): len(data) for data in texts}.values())


def _rare_word(tree: str, vault: Vault, local: Path, goal: Goal | None) -> list[Figure]:
    def timed(find: Callable[[], Finished]) -> tuple[float, int]:
        lines = len(find().output.splitlines())  # This warms the caches too.
        return median(find().seconds for _ in range(REPEATS)) * 1e3, lines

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


def _workloads(inputs: Inputs, rounds: int, deadline: float) -> list[Figure]:
    turns: dict[str, list[Turn]] = {"off": [], "background": []}
    for number in range(rounds):
        began = time.monotonic()
        for mode in list(turns)[:: -1 if number % 2 else 1]:
            progress(f"Round {number + 1}: indexing is {mode}")
            turns[mode].append(_take_turn(inputs, mode))
        if time.monotonic() + (time.monotonic() - began) > deadline:
            break
    without, indexing = (
        {name: median(turn.seconds[name] for turn in turns[mode]) for name in EVERYDAY}
        for mode in turns
    )
    ratios = {name: indexing[name] / without[name] for name in EVERYDAY}
    figures = [
        Figure(
            f"`{name}`: {indexing[name]:.2f} s with indexing, {without[name]:.2f} s without", r, "x"
        )
        for name, r in ratios.items()
    ]
    mean = f"Their geometric mean, from medians (rounds: {len(turns['off'])})"
    cpu = median(turn.indexer_cpu for turn in turns["background"])
    return [
        *figures,
        Figure(mean, geometric_mean(ratios.values()), "x", ("at most", 1.15)),
        Figure("The indexer's CPU time during them", cpu, "s"),
    ]


def _take_turn(inputs: Inputs, mode: str) -> Turn:
    """The worst case: after `untar`, the rest begin while the indexer is at work on the tree."""
    seconds, before = {}, 0.0
    with fresh_vault() as vault:
        vault.bvfs("config", vault.folder, "indexing", mode)
        inputs.drop_caches()
        for name, workload in EVERYDAY.items():
            if workload.cold:
                inputs.drop_caches()
            seconds[name] = inputs.shell(workload.script, vault.folder).seconds
            if name == "untar":
                _rest(vault, until_indexing=mode == "background")
                before = children_cpu_seconds(vault.pid)
        return Turn(seconds, children_cpu_seconds(vault.pid) - before)


def _rest(vault: Vault, *, until_indexing: bool) -> None:
    """Without indexing too, since a mount at rest drops its caches."""
    time.sleep(QUIET_SECONDS + 2)
    deadline = time.monotonic() + INDEXER_START_S
    while until_indexing and not (vault.path / "index.db").exists():
        if time.monotonic() > deadline:
            raise Failed("The mount did not start to index.")
        time.sleep(0.1)
