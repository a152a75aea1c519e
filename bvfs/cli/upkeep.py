"""`check` and `stats`."""

import errno
from pathlib import Path

import click

from bvfs.catalog import scans
from bvfs.catalog.sqlite.connection import CatalogDamaged
from bvfs.cli.options import json_option, optional_path, vault_option
from bvfs.cli.output import counted, print_json, remark
from bvfs.cli.progress import progress_bar
from bvfs.commands.replica_check import Survey, check_replica
from bvfs.control.places import Place, locate, locate_vault
from bvfs.control.session import Session, open_session
from bvfs.folder import lost_work
from bvfs.folder.ownership_file import last_backup
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import PackId
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.upkeep import stats as measure
from bvfs.upkeep.backup.archive import Archive
from bvfs.upkeep.backup.reading import MEND, backup_faults
from bvfs.upkeep.check import Problem
from bvfs.upkeep.check import check as find_problems


def _scope(session: Session, place: Place) -> bytes:
    """The canonical path, which may be deleted but must once have existed."""
    path = paths.canonical(session.rows, place.path, follow=True)
    if paths.find(session.rows, path) is None and not scans.nodes_ever_at(
        session.rows, paths.parts(path)
    ):
        raise Refused(errno.ENOENT, place.outside(path))
    return path


@click.command()
@optional_path
@click.option("--data", is_flag=True, help="Also read every chunk, and check its hash.")
@vault_option
@json_option
def check(path: str | None, data: bool, vault: Path | None, as_json: bool) -> None:
    """Verify a vault, and name each damaged file."""
    place = locate_vault(path, vault)
    with open_session(place.folder) as session:
        faults = session.rows.corruption()  # No query of such a file can be trusted.
        found = [Problem(f"The catalog's file is damaged: {shown(fault)}") for fault in faults]
        found = found or _problems(session, place, data)
    problems = [each._replace(path=each.path and place.outside(each.path)) for each in found]
    if as_json:
        print_json({"ok": not problems, "problems": [each._asdict() for each in problems]})
    else:
        click.echo("\n".join(map(_line, problems)) or "No problems found")
    if faults:
        raise CatalogDamaged(place.folder.catalog, counted(len(faults), "problem"))
    if problems:
        files = counted(len({each.path for each in problems} - {None}), "file")
        cause = f"The vault {place.folder} is damaged: {counted(len(problems), 'problem')}, {files}"
        next_step = (
            "Copy out what is sound with `bvfs get`; `bvfs log` lists a file's other versions"
        )
        raise BvfsError(errno.EIO, cause, next_step)


def _problems(session: Session, place: Place, data: bool) -> list[Problem]:
    problems = [Problem(str(loss))] if (loss := lost_work.unsettled(place.folder)) else []
    try:
        session.settle()
    except BvfsError as error:  # A vault that cannot commit needs checking most of all.
        problems.append(Problem(f"The latest work cannot be committed: {error.cause}"))
    scope = _scope(session, place) if paths.parts(place.path) else b"/"
    if session.settings.is_replica:
        with progress_bar("Checking") as bar:
            return problems + check_replica(session, scope, data=data, progress=bar)
    rows, reader, packs, damaged = session.rows, session.reader, session.packs, set[PackId]()
    if data and scope == b"/":
        archive = Archive(packs.store, packs.coding)
        for fault in backup_faults(archive, last_backup(place.folder)):
            problems.append(Problem(f"The catalog's backup is damaged: {fault}. {MEND}"))
    with progress_bar("Checking") as bar:
        problems += find_problems(
            rows, reader, packs, data=data, path=scope, progress=bar, on_damage=damaged.add
        )
    if session.report_damage(damaged) == 0:
        remark("The damaged packs were repaired from good copies: check again")
    return problems


def _line(problem: Problem) -> str:
    if problem.path is None:
        return problem.cause
    version = "" if problem.seq is None else f" (the version of @{problem.seq})"
    return f"{shown(problem.path)}{version}: {problem.cause}"


@click.command()
@optional_path
@click.option(
    "--top", type=click.IntRange(min=1), metavar="N", help="Name the paths whose past costs most."
)
@vault_option
@json_option
def stats(path: str | None, top: int | None, vault: Path | None, as_json: bool) -> None:
    """Show what a tree holds, and what it takes in the store."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        session.settle()
        with session.rows.steady():
            scope = _scope(session, place)
            reader = Survey(session) if session.settings.is_replica else session.reader
            totals = measure.stats(reader, scope, by_versions=session.settings.is_replica)
            found = measure.costliest(reader, scope, top) if top else []
    costs = [cost._replace(path=place.outside(cost.path)) for cost in found]
    if as_json:
        extra = {"top": [cost._asdict() for cost in costs]} if top else {}
        return print_json(totals._asdict() | extra)
    click.echo(f"Files     {totals.files:,} ({format_size(totals.logical_bytes)})")
    click.echo(f"Versions  {totals.versions:,}")
    held = f"{counted(totals.chunks, 'chunk')}, {counted(totals.packs, 'pack')}"
    click.echo(f"Stored    {format_size(totals.stored_bytes)} ({held})")
    if top:
        click.echo("\nStored only for the past:" if costs else "\nThe past takes no space.")
    for cost in costs:
        versions = counted(cost.versions, "version")
        click.echo(f"{format_size(cost.stored_bytes):>10}  {versions:>14}  {shown(cost.path)}")
