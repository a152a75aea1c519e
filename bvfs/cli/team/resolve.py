"""`bvfs resolve`."""

import errno
import os
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.differences import print_differences
from bvfs.cli.shared.options import dry_run_option, examples, path_argument, vault_json_options
from bvfs.cli.shared.output import print_json, print_records, remark
from bvfs.commands.consistency import one_commit
from bvfs.commands.resolve import chosen, dispute_at, own_sides, with_text
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import Session, open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Difference, DiffKind
from bvfs.namespace.plans.resolution import Dispute


@click.command(
    epilog=examples(
        "bvfs resolve plan.txt", "bvfs resolve plan.txt --merge", "bvfs resolve a.psd --keep mine"
    )
)
@path_argument
@click.option("--merge", is_flag=True, help="Join the edits of all sides, line by line.")
@click.option("--markers", is_flag=True, help="Merge even edits that overlap, and mark them.")
@click.option(
    "--keep",
    type=click.Choice(["mine", "theirs", "file", "copy"]),
    help="Keep one side. Mine is what this device made, or else what you made.",
)
@dry_run_option
@vault_json_options
def resolve(
    path: str,
    merge: bool,
    markers: bool,
    keep: str | None,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Settle a conflict copy. Alone, show the sides and who made each.

    PATH is a file, which stands for all of its copies, or one copy.
    """
    if keep and (merge or markers):
        raise click.UsageError("Give either --merge or --keep.")
    place = locate(path, vault)
    with open_session(place.folder) as session:
        with one_commit(session, open_files=bool(keep or merge or markers)) as seq:
            dispute = dispute_at(session, paths.canonical(session.rows, place.path, seq))
            report = _report(session, place, dispute)
            if not (keep or merge or markers):
                return print_json(report) if as_json else _show(session, dispute, report)
            now, text, is_clean = time.time_ns(), None, True
            if keep:
                kept = chosen(session, dispute, keep)
                plan, report["kept"] = dispute.plan_keeping(kept, now), place.outside(kept.path)
            else:
                plan, text, is_clean = dispute.plan_merging(now)
        if is_clean or markers:
            session.check(plan)
            if not dry_run:
                session.carry_out(plan if text is None else with_text(session, plan, text))
                report["resolved"] = True
    _conclude(report | {"overlaps": not is_clean}, dry_run, as_json)


def _report(session: Session, place: VaultPath, dispute: Dispute) -> dict[str, Any]:
    own = own_sides(session, dispute)
    sides = [
        {
            "side": "file" if side is dispute.file else "copy",
            "mine": side in own,
            "author": side.author,
            "time": datetime.fromtimestamp(side.time // SECOND).astimezone().isoformat(),
            "size": side.node.size,
            "path": place.outside(side.path),
        }
        for side in dispute.sides
    ]
    unsettled = {"resolved": False, "kept": None, "overlaps": False}
    return {"path": place.outside(dispute.path), "sides": sides, **unsettled}


def _show(session: Session, dispute: Dispute, report: dict[str, Any]) -> None:
    lines = [
        {
            "side": side["side"],
            "whose": "mine" if side["mine"] else "theirs",
            **{field: side[field] for field in ("author", "time", "size")},
            "name": os.fsdecode(paths.split(side["path"])[1]),
        }
        for side in report["sides"]
    ]
    print_records(lines, as_json=False)
    name, file = paths.split(dispute.path)[1], dispute.file
    for copy in dispute.copies if file and file.node.is_file else ():
        if file and copy.node.is_file:
            difference = Difference(name, DiffKind.MODIFIED, file.node, copy.node, name)
            print_differences(session, [difference], 0, summary=False, as_json=False)
    remark(f"Settle it with {'--keep' if dispute.unmergeable() else '--merge or --keep'}.")


def _conclude(report: dict[str, Any], dry_run: bool, as_json: bool) -> None:
    path = shown(report["path"])
    if as_json:
        print_json(report)
    if report["overlaps"] and report["resolved"]:
        cause = f"Merged into {path}, with markers where the edits overlap"
        raise BvfsError(errno.EAGAIN, cause, "Edit it there")
    if report["overlaps"]:
        cause = f"The edits overlap, and {path} is unchanged"
        raise BvfsError(errno.EAGAIN, cause, "Merge with --markers, or choose a side with --keep")
    if as_json:
        return
    if report["kept"]:
        renamed = "" if report["kept"] == report["path"] else f" as {path}"
        remark(f"{'Would keep' if dry_run else 'Kept'} {shown(report['kept'])}{renamed}")
    else:
        remark(f"{'Would merge' if dry_run else 'Merged'} into {path}")
