"""The everyday workloads, on bvfs and its peers side by side."""

import shutil
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

import click

from benchmark.chart import chart
from benchmark.comparison import Comparison, Round
from benchmark.disk import bytes_under
from benchmark.inputs import Inputs, build_inputs, require_cache_control
from benchmark.processes import Failed, peak_memory, progress, run, stolen_seconds
from benchmark.report import JSON_OPTION, among, describe_machine, output_option, write_json
from benchmark.targets import TARGETS, Mounted, rclone_has_links
from benchmark.workloads import EVERYDAY, EXTRA, GROUPS, WORKLOADS, with_needs


@click.command(params=[JSON_OPTION, output_option("--chart", "svg_file", help="Draw an SVG.")])
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--targets",
    metavar="NAME,...",
    callback=among(TARGETS),
    help=f"Of {', '.join(TARGETS)}. Default: all that are installed but bvfs-noxattr.",
)
@click.option(
    "--workloads",
    metavar="NAME,...",
    callback=among([*WORKLOADS, *GROUPS]),
    help=f"Of {', '.join(WORKLOADS)}, or the groups {' and '.join(GROUPS)}."
    " Those whose files they use run too. Default: all.",
)
@click.option(
    "--from-json",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Measure nothing: report on the file that an earlier --json wrote.",
)
def command(
    rounds: int,
    targets: list[str],
    workloads: list[str],
    from_json: Path | None,
    json_file: Path | None,
    svg_file: Path | None,
) -> None:
    """Time everyday work on bvfs, the local disk and other mounts. Needs root."""
    if from_json:
        comparison = Comparison.load(from_json)
    else:
        asked = [each for name in workloads or WORKLOADS for each in GROUPS.get(name, [name])]
        comparison = _compare(_installed(targets), with_needs(asked), rounds)
    print(comparison.markdown())
    if json_file:
        write_json(json_file, asdict(comparison))
    if svg_file:
        svg_file.write_text(chart(comparison))
    if any(target.startswith("bvfs") for target, _ in comparison.failures()):
        raise Failed("A workload failed on bvfs; the reason is under the tables.")


def _installed(asked: list[str]) -> list[str]:
    found = []
    for name in asked or [name for name, target in TARGETS.items() if target.by_default]:
        program = TARGETS[name].program
        if program is None or shutil.which(program):
            found.append(name)
        elif asked:
            raise Failed(f"{program} is not on PATH. Install it, or leave it out of --targets.")
        else:
            progress(f"Leaving out {name}: it is not on PATH.")
    return found


def _compare(targets: list[str], workloads: list[str], rounds: int) -> Comparison:
    require_cache_control()
    symlinks = "rclone" not in targets or rclone_has_links()
    inputs = build_inputs(symlinks=symlinks)
    setting = [describe_machine(), f"Rounds: {rounds}. The tree has {inputs.count_files():,} files"]
    setting[-1] += "." if symlinks else ", and no symbolic links: this rclone cannot make them."
    for name in targets:
        if program := TARGETS[name].program:
            setting.append(run(program, "--version").output.splitlines()[0] + ".")
    comparison = Comparison(" ".join(setting), workloads, {name: [] for name in targets})
    for index in range(rounds):
        first = index % len(targets)  # No target always follows the same one's leftovers.
        for name in targets[first:] + targets[:first]:
            progress(f"Round {index + 1} of {rounds}: {name}")
            with TARGETS[name].mount() as mounted:
                comparison.rounds[name].append(_take_turn(mounted, inputs, workloads))
    return comparison


def _take_turn(mounted: Mounted, inputs: Inputs, workloads: list[str]) -> Round:
    turn = Round()

    def catch_up() -> None:
        """Before every untimed pause, in which background work would finish unseen."""
        if mounted.sync:
            turn.sync_seconds = (turn.sync_seconds or 0) + mounted.sync()

    def time_those_of(group: Collection[str]) -> None:
        for name in filter(group.__contains__, workloads):
            workload = WORKLOADS[name]
            if workload.needs in turn.failures:
                turn.failures[name] = f"it needs `{workload.needs}`"
                continue
            if workload.cold:
                if name in EVERYDAY:
                    catch_up()
                inputs.drop_caches()
            try:
                if workload.setup:
                    inputs.shell(workload.setup, mounted.folder)
                    catch_up()
                stolen = stolen_seconds()
                turn.seconds[name] = inputs.shell(workload.script, mounted.folder).seconds
                stolen = stolen_seconds() - stolen
                progress(f"  {name}: {turn.seconds[name]:.2f} s, with {stolen:.2f} s stolen")
            except Failed as error:
                turn.failures[name] = error.message
                progress(f"  {name}: {error.message}")

    inputs.drop_caches()
    time_those_of(EVERYDAY)
    catch_up()
    turn.stored_bytes = bytes_under(mounted.state)
    time_those_of(EXTRA)
    turn.peak_bytes = peak_memory(mounted.pid) if mounted.pid else None
    return turn
