"""What activities cost: telling them, and the timeline of a long past."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

import click

from benchmark import attribution_cost, sandboxes, undo_cost
from benchmark.disk import work_folder
from benchmark.processes import progress
from benchmark.report import JSON_OPTION, Bound, Figure, publish
from benchmark.scale.filling import Filler, Shape, fill, many_files
from benchmark.vault import Vault
from bvfs.model.activities import begin
from bvfs.model.ids import NodeId

_REPEATS = 5
_LATEST = 20
_SMALL = 5  # Changes in a small activity.
_GOAL_SECONDS = 0.3


@click.command(params=[JSON_OPTION])
@click.option("--changes", default=1_000_000, show_default=True, type=click.IntRange(min=1000))
@click.option(
    "--sandbox-files",
    multiple=True,
    default=(10_000, 100_000),
    show_default=True,
    type=click.IntRange(min=1),
)
def command(changes: int, sandbox_files: tuple[int, ...], json_file: Path | None) -> None:
    """Time attribution, the timeline of a vault with many changes, undo, and a sandbox's start."""
    figures = [
        *attribution_cost.figures(),
        *_timeline("small activities", _small_activities, changes),
        *_timeline(f"{_LATEST} activities", _huge_activities, changes),
        *undo_cost.figures(changes),
        *(figure for files in sandbox_files for figure in sandboxes.figures(files)),
    ]
    publish(figures, json_file)


async def _small_activities(filler: Filler, top: NodeId, size: int) -> None:
    """`part-0` is written first and then left alone."""
    for part in range(_LATEST):
        folder = await filler.folder(top, b"part-%d" % part)
        for number in range(size // _LATEST // _SMALL):
            await filler.switch_to(begin("benchmark", "editor"))
            node = await filler.file(folder, b"file-%d.txt" % number)
            for base in range(1, _SMALL):
                await filler.save(node, base)


async def _huge_activities(filler: Filler, top: NodeId, size: int) -> None:
    for part in range(_LATEST):
        await filler.switch_to(begin("benchmark", "tar"))
        await many_files(filler, await filler.folder(top, b"part-%d" % part), size // _LATEST)


def _timeline(made_by: str, shape: Shape, changes: int) -> Iterator[Figure]:
    with work_folder() as work:
        vault = Vault(work, (), {})
        progress(f"Making {changes:,} changes in {made_by}")
        fill(vault.path, shape, changes)

        def seconds(path: str, *flags: str) -> float:
            scope = "-n", str(_LATEST), "--vault", vault.path
            return vault.bvfs("timeline", path, *scope, *flags).seconds

        goal: tuple[Bound, float] = "under", _GOAL_SECONDS
        yield Figure(f"`timeline` of {changes:,} changes in {made_by}", seconds("/"), "s", goal)
        yield Figure("The same for the folder written first", seconds("/top/part-0"), "s", goal)
        yield Figure("With `--json`, which counts every file once", seconds("/", "--json"), "s")
        for measure, path in {
            "With `--json` again": "/",
            "The same for the folder that holds them all": "/top",
            "The same for the folder written first": "/top/part-0",
            "The same for one old file": "/file",
        }.items():
            taken = median(seconds(path, "--json") for _ in range(_REPEATS))
            yield Figure(measure, taken, "s", goal)
