"""`bvfs put`."""

import os
import stat
from pathlib import Path

import click

from bvfs.cli.shared import operands
from bvfs.cli.shared.operands import STREAM, print_report
from bvfs.cli.shared.options import PATH, dry_run_option, examples, habit_option, vault_json_options
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.copy_report import Report
from bvfs.commands.put import Put
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import Session, open_session
from bvfs.model.labels import checked_app_data
from bvfs.namespace import paths

_STDIN = 0


@click.command(epilog=examples("bvfs put ~/Documents /backup --vault ~/vault"))
@click.argument("sources", metavar="LOCAL...", nargs=-1, required=True, type=PATH)
@click.argument("target", metavar="PATH", type=PATH)
@habit_option("-r", "-R", "-a")
@click.option("--app-data", metavar="JSON", help="For each new version to carry.")
@dry_run_option
@vault_json_options
def put(
    sources: tuple[str, ...],
    target: str,
    app_data: str | None,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Copy files or trees into a vault, as `cp -a` would. A LOCAL of - is standard input.

    A file that is there gets a new version. Missing folders above PATH are made.
    """
    if STREAM in sources and (len(sources) > 1 or operands.names_a_folder(target)):
        raise click.UsageError("Standard input has no name: give it alone, and a file as PATH.")
    if app_data is not None:
        checked_app_data(app_data)
    place, report = locate(target, vault), Report()
    modes = {each: stat.S_IFREG if each == STREAM else os.lstat(each).st_mode for each in sources}
    with open_session(place.folder, past=False) as session, progress_bar("Storing") as progress:
        for source, mode in modes.items():
            session.settle()
            slashed = operands.names_a_folder(target) and not stat.S_ISDIR(mode)
            landing = _landing(session, place, source, len(sources) > 1 or slashed)
            if stat.S_ISREG(mode):
                landing = operands.through_link(session.rows, landing)
            putting = Put(session, landing, report, progress, dry_run, app_data)
            if source == STREAM:
                putting.stream(_STDIN)
            else:
                putting.tree(os.fsencode(source))
    report.overwritten = [place.outside(path) for path in report.overwritten]
    print_report(report, dry_run, as_json)


def _landing(session: Session, place: VaultPath, source: str, into: bool) -> bytes:
    name = None if source == STREAM else operands.name_of(source)
    target = paths.canonical(session.rows, place.path)
    if into and paths.find(session.rows, target) is None:
        return paths.join(target, name or b"")
    return operands.landing(session.rows, place, name, must_be_folder=into)
