"""`bvfs check`."""

import errno
from pathlib import Path

import click

from bvfs.catalog.sqlite.connection import CatalogDamaged
from bvfs.cli.shared.operands import once_existing
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import counted, print_result, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.replica_check import check_replica
from bvfs.control.places import VaultPath, locate_vault
from bvfs.control.session import Session, open_session
from bvfs.folder import lost_work
from bvfs.folder.ownership_file import last_backup
from bvfs.model.errors import BvfsError
from bvfs.model.ids import PackId
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.upkeep.backup.archive import Archive
from bvfs.upkeep.backup.reading import MEND, backup_faults
from bvfs.upkeep.check import Problem
from bvfs.upkeep.check import check as find_problems


@click.command(epilog=examples("bvfs check --data"))
@optional_path
@click.option("--data", is_flag=True, help="Also read every chunk, and check its hash.")
@vault_json_options
def check(path: str | None, data: bool, vault: Path | None, as_json: bool) -> None:
    """Verify a vault, and name each damaged file."""
    place = locate_vault(path, vault)
    with open_session(place.folder) as session:
        faults = session.rows.corruption()  # No query of such a file can be trusted.
        found = [Problem(f"The catalog's file is damaged: {shown(fault)}") for fault in faults]
        found = found or _problems(session, place, data)
    problems = [each._replace(path=each.path and place.outside(each.path)) for each in found]
    fields = {"ok": not problems, "problems": [each._asdict() for each in problems]}
    print_result(as_json, fields, "\n".join(map(_line, problems)) or "No problems found")
    if faults:
        raise CatalogDamaged(place.folder.catalog, counted(len(faults), "problem"))
    if problems:
        files = counted(len({each.path for each in problems} - {None}), "file")
        cause = f"The vault {place.folder} is damaged: {counted(len(problems), 'problem')}, {files}"
        next_step = (
            "Copy out what is sound with `bvfs get`; `bvfs log` lists a file's other versions"
        )
        raise BvfsError(errno.EIO, cause, next_step)


def _problems(session: Session, place: VaultPath, data: bool) -> list[Problem]:
    problems = [Problem(str(loss))] if (loss := lost_work.unsettled(place.folder)) else []
    try:
        session.settle()
    except BvfsError as error:  # A vault that cannot commit needs checking most of all.
        problems.append(Problem(f"The latest work cannot be committed: {error.cause}"))
    scope = once_existing(session.rows, place) if paths.parts(place.path) else b"/"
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
