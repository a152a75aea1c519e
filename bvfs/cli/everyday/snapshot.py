"""`bvfs snapshot`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.options import (
    confirm_options,
    examples,
    keep_options,
    optional_path,
    vault_json_options,
)
from bvfs.cli.shared.output import confirm, print_result, remark
from bvfs.commands.log import take_snapshot
from bvfs.control.places import locate_vault
from bvfs.control.session import Session, open_session
from bvfs.folder.ownership_file import standing_of
from bvfs.folder.settings import NO_EPOCH
from bvfs.model.operations import DropSnapshot
from bvfs.model.records import Snapshot
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace.rules import snapshots
from bvfs.protocol.replica_state import final_seq


@click.group(epilog=examples("bvfs snapshot create before-upgrade"))
def snapshot() -> None:
    """Names for moments of the whole vault. PATH only picks the vault."""


@snapshot.command(epilog=examples("bvfs snapshot create nightly-1"))
@click.argument("name")
@optional_path
@vault_json_options
def create(name: str, path: str | None, vault: Path | None, as_json: bool) -> None:
    """Name the present moment, with open files as they are."""
    with open_session(locate_vault(path, vault).folder) as session:
        made = take_snapshot(session, name)
    print_result(as_json, _fields(made), f"Made the snapshot {shown(name)} at @{made.seq}")


@snapshot.command("list", epilog=examples("bvfs snapshot list"))
@optional_path
@click.option("--sizes", is_flag=True, help="Show what deleting each one would free.")
@vault_json_options
def list_snapshots(path: str | None, sizes: bool, vault: Path | None, as_json: bool) -> None:
    """List snapshots, oldest first."""
    with open_session(locate_vault(path, vault).folder) as session:
        if sizes:
            session.settle()
        with session.rows.steady():
            found, stored = snapshots.dated(session.rows), _stored_seq(session)
            freed = _sizes(session) if sizes else {}
    lines = (
        f"{format_time(each.time)}  {f'@{each.seq}':<8} "
        + (f"{format_size(freed[each.name]):>10}  " if sizes else "")
        + shown(each.name)
        + ("" if each.seq <= stored else "  (not stored yet)")
        for each in found
    )
    listed = [
        _fields(each)
        | {"stored": each.seq <= stored}
        | ({"bytes": freed[each.name]} if sizes else {})
        for each in found
    ]
    print_result(as_json, listed, *lines)


def _sizes(session: Session) -> Mapping[str, int]:
    from bvfs.commands.space import locating_reader  # These are slow to import.
    from bvfs.upkeep.snapshot_sizes import snapshot_sizes

    return snapshot_sizes(locating_reader(session))


def _stored_seq(session: Session) -> int:
    """The store or the server has every change up to it."""
    if session.settings.is_replica or session.settings.epoch == NO_EPOCH:
        return final_seq(session.rows)
    return standing_of(session.folder).seq


@snapshot.command(epilog=examples("bvfs snapshot delete before-upgrade"))
@click.argument("name")
@optional_path
@confirm_options
@vault_json_options
def delete(name: str, path: str | None, dry_run: bool, vault: Path | None, as_json: bool) -> None:
    """Delete a snapshot's name. Its moment stays in reach, by @SEQ, until it is pruned."""
    with open_session(locate_vault(path, vault).folder) as session:
        _drop(session, [snapshots.require(session.rows, name)], dry_run, as_json)


@snapshot.command(epilog=examples("bvfs snapshot prune 'nightly-*' --keep-daily 7"))
@click.argument("glob")
@optional_path
@keep_options
@confirm_options
@vault_json_options
def prune(
    glob: str,
    path: str | None,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
    **keep: int,
) -> None:
    """Of the snapshots that match GLOB, keep the newest in each of the last N periods with one."""
    if not any(rules := snapshots.KeepRules(**keep)):
        raise click.UsageError("Give --keep-last, --keep-daily or another --keep rule, above 0.")
    with open_session(locate_vault(path, vault).folder) as session:
        with session.rows.steady():
            matches, unwanted = snapshots.to_thin(session.rows, glob, *rules)
        remark(f"Keeping {len(matches) - len(unwanted)} of the {len(matches)} snapshots that match")
        _drop(session, unwanted, dry_run, as_json)


def _drop(session: Session, unwanted: list[Snapshot], dry_run: bool, as_json: bool) -> None:
    if unwanted and not dry_run:
        confirm(f"Delete {', '.join(shown(each.name) for each in unwanted)}?")
        session.apply(DropSnapshot(time.time_ns(), each.name) for each in unwanted)
    verb = "Would delete" if dry_run else "Deleted"
    lines = (f"{verb} {shown(each.name)} (@{each.seq})" for each in unwanted)
    print_result(as_json, [_fields(each) for each in unwanted], *lines)


def _fields(each: Snapshot) -> dict[str, Any]:
    return {"name": each.name, "seq": each.seq, "time": format_time(each.time, exact=True)}
