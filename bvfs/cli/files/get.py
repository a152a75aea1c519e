"""`bvfs get`."""

import errno
import os
from pathlib import Path

import click

from bvfs.catalog.tables import gaps
from bvfs.cli.shared import operands
from bvfs.cli.shared.moments import choose, tree_at
from bvfs.cli.shared.operands import STREAM, print_report
from bvfs.cli.shared.options import (
    PATH,
    at_option,
    confirm_options,
    examples,
    habit_option,
    vault_json_options,
)
from bvfs.cli.shared.output import confirm, counted
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.consistency import capture, one_seq
from bvfs.commands.copy_report import Report
from bvfs.commands.get import Get, survey
from bvfs.content.reader import Reader
from bvfs.control.places import locate, real_path
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.moments import Moment


@click.command(
    epilog=examples("bvfs get /backup ~/restored --vault ~/vault", "bvfs get plan.md - --at 1h")
)
@click.argument("source", metavar="PATH", type=PATH)
@click.argument("target", metavar="LOCAL", type=PATH)
@habit_option("-r", "-R", "-a")
@at_option
@confirm_options
@vault_json_options
def get(
    source: str, target: str, when: str | None, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Copy a file or a tree out of a vault, as `cp -a` would. A LOCAL of - is standard output."""
    if target == STREAM and as_json:
        raise click.UsageError("Standard output cannot hold both the file and --json.")
    place = locate(source, vault)
    with (
        open_session(place.folder, past=when is not None) as session,
        one_seq(session) as seq,
        gaps.refusing_afterwards(session.rows),
    ):
        rows, streams = session.rows, target == STREAM or _is_stream(target)
        if when is None:
            path = operands.source_path(rows, place, source)
            path = paths.canonical(rows, path, seq, follow=streams)
            seq = seq if dry_run else capture(session, [path], seq)
            paths.require(rows, path, seq)
            moment = Moment(seq, 0)
        else:
            path, moment = place.path, choose(rows, when)
        follow = streams or operands.names_a_folder(source)
        path, tree, node = tree_at(rows, path, moment, follow=follow)
        if streams:
            return _stream(session.reader, node, source, target, dry_run)
        local = _local_landing(node, operands.name_of(source) if path != b"/" else None, target)
        report = survey(tree, local)
        if not dry_run:
            if report.overwritten:
                confirm(f"Overwrite {counted(len(report.overwritten), 'file')} at {shown(local)}?")
            with progress_bar("Fetching") as progress:
                progress.expect(report.size)
                Get(session, tree, report := Report(), progress).tree(node, local)
    print_report(report, dry_run, as_json)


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
