"""`put` and `get`."""

import errno
import os
import stat
from pathlib import Path

import click

from bvfs.cli import operands
from bvfs.cli.options import (
    PATH,
    dry_run_option,
    habit_option,
    json_option,
    vault_option,
    yes_option,
)
from bvfs.cli.output import confirm, counted, print_json, remark
from bvfs.cli.progress import progress_bar
from bvfs.commands.consistency import one_seq
from bvfs.commands.get import Get, survey
from bvfs.commands.put import Put
from bvfs.commands.sources import capture
from bvfs.commands.transfer import Report
from bvfs.content.reader import Reader
from bvfs.control.places import Place, locate, real_path
from bvfs.control.session import Session, open_session
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.labels import checked_app_data
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.namespace import paths

STREAM = "-"
_STDIN = 0


@click.command()
@click.argument("sources", metavar="LOCAL...", nargs=-1, required=True, type=PATH)
@click.argument("target", metavar="PATH", type=PATH)
@habit_option("-r", "-R", "-a")
@click.option("--app-data", metavar="JSON", help="For each new version to carry.")
@dry_run_option
@vault_option
@json_option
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
    with open_session(place.folder) as session, progress_bar("Storing") as progress:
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
    _tell(report, dry_run, as_json)


def _landing(session: Session, place: Place, source: str, into: bool) -> bytes:
    name = None if source == STREAM else operands.name_of(source)
    target = paths.canonical(session.rows, place.path)
    if into and paths.find(session.rows, target) is None:
        return paths.join(target, name or b"")
    return operands.landing(session.rows, place, name, must_be_folder=into)


@click.command()
@click.argument("source", metavar="PATH", type=PATH)
@click.argument("target", metavar="LOCAL", type=PATH)
@habit_option("-r", "-R", "-a")
@dry_run_option
@yes_option
@vault_option
@json_option
def get(
    source: str, target: str, dry_run: bool, yes: bool, vault: Path | None, as_json: bool
) -> None:
    """Copy a file or a tree out of a vault, as `cp -a` would. A LOCAL of - is standard output."""
    if target == STREAM and as_json:
        raise click.UsageError("Standard output cannot hold both the file and --json.")
    place = locate(source, vault)
    with open_session(place.folder) as session, one_seq(session) as seq:
        rows = session.rows
        path = operands.source_path(rows, place, source)
        if streams := target == STREAM or _is_stream(target):
            path = paths.canonical(rows, path, seq, follow=True)
        if not dry_run:
            seq = capture(session, [path], seq)
        node = paths.require(rows, path, seq)
        if streams:
            return _stream(session.reader, node, source, target, dry_run)
        local = _local_landing(node, operands.name_of(source) if path != b"/" else None, target)
        report = survey(session.reader, node, seq, local)
        if not dry_run:
            if report.overwritten and not yes:
                confirm(f"Overwrite {counted(len(report.overwritten), 'file')} at {shown(local)}?")
            with progress_bar("Fetching") as progress:
                progress.expect(report.size)
                Get(session, seq, report := Report(), progress).tree(node, local)
    _tell(report, dry_run, as_json)


def _is_stream(local: str) -> bool:
    """A device or a pipe is written to, and not replaced."""
    if local in ("/dev/stdout", "/dev/stderr") or local.startswith("/dev/fd/"):
        return True
    return os.path.exists(local) and not (os.path.isfile(local) or os.path.isdir(local))


def _stream(reader: Reader, node: Node, source: str, target: str, dry_run: bool) -> None:
    if not node.is_file:
        raise BvfsError(errno.EINVAL, f"{shown(source)} is not a file", "Give a folder as LOCAL")
    if not dry_run:
        with click.open_file(target, "ab") as output:
            output.writelines(reader.stream(reader.rows.content(node)))


def _local_landing(node: Node, name: bytes | None, target: str) -> bytes:
    if os.path.isdir(target):
        return paths.join(real_path(target), name or b"")
    if operands.names_a_folder(target) and not node.is_folder:
        raise Refused(errno.ENOTDIR, target)
    local = real_path(target.rstrip("/"), follow=node.is_file and os.path.exists(target))
    if not os.path.isdir(os.path.dirname(local)):
        raise Refused(errno.ENOENT, os.path.dirname(local), "Make that folder first")
    return local


def _tell(report: Report, dry_run: bool, as_json: bool) -> None:
    amount = f"{counted(report.files, 'file')} ({format_size(report.size)})"
    if as_json:
        failures = [failure._asdict() for failure in report.failures]
        totals = {"files": report.files, "bytes": report.size, "overwritten": report.overwritten}
        print_json({**totals, "failed": failures, "dry_run": dry_run})
    elif dry_run:
        for path in report.overwritten:
            click.echo(f"Would overwrite {shown(path)}")
        click.echo(f"Would copy {amount}")
    for failure in report.failures:
        remark(f"bvfs: {failure.cause}")
    if report.failures:
        cause = f"{counted(len(report.failures), 'path')} could not be copied"
        raise BvfsError(errno.EIO, cause if dry_run else f"Copied {amount}, but {cause}")
