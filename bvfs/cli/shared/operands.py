"""Sources and targets of `cp`, `mv`, `put` and `get`, where each source lands, and the report.

A trailing `/` or `/.` means something.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.cli.shared.options import PATH
from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.commands.copy_report import Report
from bvfs.control.places import VaultPath, locate
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NOW
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import destination

sources_argument = click.argument("sources", metavar="FROM...", nargs=-1, required=True, type=PATH)
target_argument = click.argument("target", metavar="TO", type=PATH)
STREAM = "-"


def name_of(typed: str) -> bytes | None:
    """What a source is called inside a target folder; None if it stands for its contents."""
    name = os.path.basename(os.fsencode(typed).rstrip(b"/"))
    return None if name in (b"", b".", b"..") else name


def names_a_folder(typed: str) -> bool:
    return os.path.basename(typed) in ("", ".", "..")


def locate_all(typed: tuple[str, ...], vault: Path | None) -> list[VaultPath]:
    places = [locate(each, vault) for each in typed]
    if len({place.folder.path for place in places}) > 1:
        cause = "These paths are in different vaults"
        raise BvfsError(errno.EXDEV, cause, "Use the system's `cp` or `mv`, through the mounts")
    return places


def source_path(rows: Rows, place: VaultPath, typed: str) -> bytes:
    path = paths.canonical(rows, place.path, follow=names_a_folder(typed))
    node = paths.find(rows, path)
    if node is None or (names_a_folder(typed) and not node.is_folder):
        raise Refused(errno.ENOTDIR if node else errno.ENOENT, typed)
    return path


def landing(rows: Rows, place: VaultPath, name: bytes | None, *, must_be_folder: bool) -> bytes:
    """The canonical path that a source of this name gets."""
    target = paths.canonical(rows, place.path)
    if must_be_folder and destination(rows, NOW, target, b"inside") == target:
        raise Refused(errno.ENOTDIR, place.outside(target))
    return destination(rows, NOW, target, name)


def through_link(rows: Rows, path: bytes) -> bytes:
    """A file that is copied onto a link to a file goes to that file."""
    with suppress(BvfsError):
        if paths.require(rows, followed := paths.canonical(rows, path, follow=True)).is_file:
            return followed
    return path


def once_existing(rows: Rows, place: VaultPath) -> bytes:
    """The canonical path, which may be deleted but must once have existed."""
    path = paths.canonical(rows, place.path, follow=True)
    if paths.find(rows, path) is None and not scans.nodes_ever_at(rows, paths.parts(path)):
        raise Refused(errno.ENOENT, place.outside(path))
    return path


def routes_of(
    rows: Rows, places: list[VaultPath], sources: tuple[str, ...], target: str
) -> Iterator[tuple[bytes, bytes]]:
    """Each source's canonical path, and the one that it lands on."""
    for typed, place in zip(sources, places, strict=False):
        source = source_path(rows, place, typed)
        slashed = names_a_folder(target) and not paths.require(rows, source).is_folder
        into = len(sources) > 1 or slashed
        name = name_of(typed) if source != b"/" else None
        yield source, landing(rows, places[-1], name, must_be_folder=into)


def print_routes(
    verb: str, done: list[dict[str, bytes]], lost: list[bytes], dry: bool, json: bool
) -> None:
    if json:
        print_json({"paths": done, "overwritten": lost, "dry_run": dry})
    elif dry:
        for route in done:
            click.echo(f"Would {verb} {shown(route['from'])} to {shown(route['to'])}")
        for path in lost:
            click.echo(f"Would overwrite {shown(path)}")


def entry_of(typed: str) -> str:
    """The name itself: with a trailing slash, a link would stand for the folder behind it."""
    if os.path.basename(typed.rstrip("/")) in (".", ".."):
        raise click.UsageError(f"Name the folder itself, and not '{shown(typed)}'.")
    return typed.rstrip("/") or typed


def print_report(report: Report, dry_run: bool, as_json: bool) -> None:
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
