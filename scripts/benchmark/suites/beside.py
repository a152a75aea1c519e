"""Another suite's figures for this tree and for the released commit, in one run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import click

from benchmark.disk import home, work_folder
from benchmark.processes import Failed, progress, run
from benchmark.report import Figure, describe_machine, number, table

RELEASED = "585bcde"  # 0.1.0
_SCRIPTS = Path(__file__).resolve().parents[2]
# These call bvfs's own modules, and so the release runs its own copy of them.
_BOUND_TO_THE_CODE = {"activities", "load", "rows", "scale", "search"}


def _checkout(commit: str) -> Path:
    """With a virtual environment of its own. Both are kept for the next run."""
    git = "git", "-C", str(_SCRIPTS.parent)
    full = run(*git, "rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}").output
    folder = home() / f"commit-{full[:12]}"
    if not folder.exists():
        with work_folder() as work:
            run(*git, "archive", "--prefix=tree/", f"--output={work}/tar", full.strip())
            run("tar", "-xf", "tar", cwd=work)
            (work / "tree").rename(folder)
    install = "source scripts/install.sh && need_bvfs server"
    run("bash", "-c", install, cwd=folder, env={"BVFS_VENV": f"{folder}/.venv"})
    return folder


def _figures(python: Path, scripts: Path, arguments: tuple[str, ...]) -> dict[str, Figure]:
    env = {
        "PYTHONPATH": str(scripts),
        "PYTHONSAFEPATH": "1",  # Or `python -m` would find this tree's code in the current folder.
        "PATH": f"{python.parent}:{os.environ['PATH']}",
    }
    with work_folder() as work:
        command = str(python), "-m", "benchmark", *arguments, "--json", f"{work}/json"
        with subprocess.Popen(command, env=os.environ | env, stdout=sys.stderr) as suite:
            try:
                suite.wait()
            finally:
                suite.terminate()  # It unmounts on the way out.
        if suite.returncode:
            raise Failed(f"The suite failed with {python}")
        written = json.loads((work / "json").read_text())
    if "figures" not in written:
        raise Failed(f"The suite {arguments[0]} gives no list of figures to compare")
    return {each["measure"]: Figure(**each) for each in written["figures"]}


def compared(old: dict[str, Figure], new: dict[str, Figure]) -> list[tuple[str, ...]]:
    """A row for each measure of either side: its name, both values, and the new over the old."""

    def shown(figure: Figure | None) -> str:
        return (
            f"{number(figure.value)} {figure.unit}" if figure and figure.value is not None else ""
        )

    def row(measure: str, was: Figure | None, now: Figure | None) -> tuple[str, ...]:
        before, after = (side.value if side else None for side in (was, now))
        ratio = f"{number(after / before)} x" if before and after is not None else ""
        return measure, shown(was), shown(now), ratio

    return [row(measure, old.get(measure), new.get(measure)) for measure in new | old]


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--commit", default=RELEASED, show_default=True, help="What to compare with.")
@click.argument("arguments", nargs=-1, required=True, metavar="SUITE [ITS ARGUMENTS]")
def command(commit: str, arguments: tuple[str, ...]) -> None:
    """Run a suite on the released commit and then on this tree, and compare their figures."""
    progress(f"Installing {commit}")
    folder = _checkout(commit)
    scripts = folder / "scripts" if arguments[0] in _BOUND_TO_THE_CODE else _SCRIPTS
    progress(f"Measuring {commit}")
    old = _figures(folder / ".venv/bin/python", scripts, arguments)
    progress("Measuring this tree")
    new = _figures(Path(sys.executable), _SCRIPTS, arguments)
    header = "Measure", commit, "This tree", "Ratio"
    print(f"{describe_machine()}\n\n{table(header, compared(old, new))}")
