"""Erasing versions, for `prune` and `trash purge`."""

import errno
import time

import click

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import unsynced
from bvfs.cli.shared.output import confirm, counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.runs import let_go_of_abandoned
from bvfs.commands.search import forget_erased
from bvfs.control.places import VaultPath
from bvfs.control.session import Session, open_session
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import Policy, PrunePlan, planning
from bvfs.namespace.scratch import Scratch

_FORGET = "Forget the names and the moments of what was erased, for good?"


def _old_seq(rows: Rows, age: int) -> int:
    with rows.steady():
        ages = Ages(rows)
        seq = ages.old_seq(age)
        if Timeline(rows).seq_at(ages.now.time - age - age // 10 - 2 * SLACK) > seq:
            remark("Some changes only look that old if the clock has not jumped, so they stay")
    return seq


def _forget(session: Session, plan: PrunePlan, *, is_confirmed: bool) -> None:
    scratch = Scratch(session.rows, session.settings.scratch)
    for phase in forgetting.phases(plan, time.time_ns(), scratch):
        if not is_confirmed:
            confirm(_FORGET)
            is_confirmed = True
        with progress_bar("Forgetting", unit=" steps") as progress:
            session.apply(progress.counting(phase))


def _have_server_forget(session: Session, plan: PrunePlan, *, is_confirmed: bool) -> None:
    from bvfs.commands.forgetting import ask_server  # Slow to import.

    if is_confirmed and unsynced.has_tables(session.rows) and unsynced.has_any(session.rows):
        _forget(session, plan, is_confirmed=True)  # A replica does only the unsynced part.
    try:
        if not is_confirmed:
            if not ask_server(session, plan, dry_run=True):
                return
            confirm(_FORGET)
        ask_server(session, plan)
    except BvfsError as error:  # Anyone may prune their unsynced files, and offline too.
        remark(f"The names of what was erased may still be known. {error}")


def erase(place: VaultPath, policy: Policy, age: int | None, dry_run: bool, as_json: bool) -> None:
    with open_session(place.folder) as session:
        rows = session.rows
        session.settle()
        if not dry_run:
            let_go_of_abandoned(session)
        top = paths.canonical(rows, place.path)
        if not Chains(rows).of(top):
            raise Refused(errno.ENOENT, place.outside(top))
        if age:
            policy = policy._replace(upto=_old_seq(rows, age))
        with planning(rows, top, policy) as plan:
            versions = size = spared = 0
            for node, lost, kept in plan.losses():
                versions, spared = versions + len(lost), spared + kept
                size += sum(version.size for version in lost)
                if lost and dry_run and not as_json:
                    path = place.outside(scans.last_path(rows, node) or b"?")
                    click.echo(f"{counted(len(lost), 'version'):>14}  {shown(path)}")
            files = sum(1 for _ in plan.purged)
            what = f"{counted(versions, 'version')} ({format_size(size)})"
            if files:
                what += f", and {counted(files, 'file')} from the trash"
            if (versions or files) and not dry_run:
                confirm(f"Erase {what} for good?")
                with progress_bar("Erasing", unit=" steps") as progress:
                    session.apply(progress.counting(plan.operations(time.time_ns())))
            if not dry_run:
                forget = _have_server_forget if session.settings.is_replica else _forget
                forget(session, plan, is_confirmed=bool(versions or files))
        if not dry_run:
            forget_erased(session)
    if as_json:
        found = {"versions": versions, "bytes": size, "files": files, "spared": spared}
        return print_json({**found, "dry_run": dry_run})
    click.echo(f"{'Would erase' if dry_run else 'Erased'} {what}")
    if spared:
        remark(f"Spared {counted(spared, 'version')} for snapshots and forks")
    if policy.everywhere and not dry_run:
        remark("Copies under other paths stay. To wipe the bytes now, run `bvfs gc --grace 0`")
    elif versions and not dry_run:
        remark("`bvfs gc` frees the space")
