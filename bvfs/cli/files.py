"""`cp`, `mv` and `rm`. What they replace or remove stays in the past."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import click

from bvfs.catalog.rows import Rows
from bvfs.cli import operands
from bvfs.cli.options import PATH, dry_run_option, habit_option, json_option, vault_option
from bvfs.cli.output import counted, print_json, remark
from bvfs.cli.progress import progress_bar
from bvfs.commands.consistency import one_commit
from bvfs.commands.sources import capture
from bvfs.commands.transfer import this_user
from bvfs.control.places import Place
from bvfs.control.session import open_session
from bvfs.model.operations import Operation, loses_content
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import plan_copy
from bvfs.namespace.plans.moves import plan_move, plan_removal

_sources = click.argument("sources", metavar="FROM...", nargs=-1, required=True, type=PATH)
_target = click.argument("target", metavar="TO", type=PATH)


def _routes(
    rows: Rows, places: list[Place], sources: tuple[str, ...], target: str
) -> Iterator[tuple[bytes, bytes]]:
    """Each source's canonical path, and the one that it lands on."""
    for typed, place in zip(sources, places, strict=False):
        source = operands.source_path(rows, place, typed)
        slashed = operands.names_a_folder(target) and not paths.require(rows, source).is_folder
        into = len(sources) > 1 or slashed
        name = operands.name_of(typed) if source != b"/" else None
        yield source, operands.landing(rows, places[-1], name, must_be_folder=into)


def _lost_paths(rows: Rows, place: Place, seq: int, plan: list[Operation]) -> list[bytes]:
    nodes = dict.fromkeys(filter(None, map(loses_content, plan)))
    return [place.outside(paths.path_of(rows, node, seq) or b"/") for node in nodes]


def _tell(
    verb: str, done: list[dict[str, bytes]], lost: list[bytes], dry: bool, json: bool
) -> None:
    if json:
        print_json({"paths": done, "overwritten": lost, "dry_run": dry})
    elif dry:
        for route in done:
            click.echo(f"Would {verb} {shown(route['from'])} to {shown(route['to'])}")
        for path in lost:
            click.echo(f"Would overwrite {shown(path)}")


@click.command()
@_sources
@_target
@habit_option("-r", "-R", "-a")
@dry_run_option
@vault_option
@json_option
def cp(
    sources: tuple[str, ...], target: str, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Copy files or trees within a vault, as `cp -a` would, without copying their bytes."""
    *_, place = places = operands.locate_all((*sources, target), vault)
    done, lost = [], []
    with open_session(place.folder) as session, progress_bar("Copying", " changes") as progress:
        rows = session.rows
        with one_commit(session) as seq:
            routes = list(_routes(rows, places, sources, target))
        if not dry_run:
            capture(session, [source for source, _ in routes], seq)
        for source, landing in routes:
            with rows.steady():
                seq = rows.head()
                if paths.require(rows, source).is_file:
                    landing = operands.through_link(rows, landing)
                plan = plan_copy(rows, seq, source, landing, this_user(), time.time_ns())
                lost += _lost_paths(rows, place, seq, plan)
            done.append({"from": place.outside(source), "to": place.outside(landing)})
            if not dry_run:
                session.carry_out(plan, progress)
    _tell("copy", done, lost, dry_run, as_json)


@click.command()
@_sources
@_target
@dry_run_option
@vault_option
@json_option
def mv(
    sources: tuple[str, ...], target: str, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Move or rename files or trees within a vault."""
    sources = tuple(map(_entry, sources))
    *_, place = places = operands.locate_all((*sources, target), vault)
    done, lost = [], []
    with open_session(place.folder) as session:
        rows = session.rows
        with one_commit(session):
            routes = list(_routes(rows, places, sources, target))
        for source, landing in routes:
            with rows.steady():
                rename = plan_move(rows, rows.head(), source, landing, time.time_ns())
            done.append({"from": place.outside(source), "to": place.outside(landing)})
            lost += [place.outside(landing)] if rename.other else []
            if not dry_run:
                session.carry_out([rename])
    _tell("move", done, lost, dry_run, as_json)


def _entry(typed: str) -> str:
    """The name itself: with a trailing slash, a link would stand for the folder behind it."""
    if os.path.basename(typed.rstrip("/")) in (".", ".."):
        raise click.UsageError(f"Name the folder itself, and not '{shown(typed)}'.")
    return typed.rstrip("/") or typed


@click.command()
@click.argument("targets", metavar="PATH...", nargs=-1, required=True, type=PATH)
@click.option("-f", "--force", is_flag=True, help="Pass over paths that do not exist.")
@habit_option("-r", "-R", "--recursive")
@dry_run_option
@vault_option
@json_option
def rm(
    targets: tuple[str, ...], force: bool, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Move files or whole trees to the trash."""
    targets = tuple(map(_entry, targets))
    places = operands.locate_all(targets, vault)
    with open_session(places[0].folder) as session, progress_bar("Removing", " changes") as bar:
        with one_commit(session) as seq:
            rows, now, process = session.rows, time.time_ns(), os.getpid()
            tops = [
                operands.source_path(rows, place, typed)
                for typed, place in zip(targets, places, strict=True)
                if not force or paths.find(rows, paths.canonical(rows, place.path))
            ]
            unlinks = [each for top in tops for each in plan_removal(rows, seq, top, now, process)]
        plan = list(dict.fromkeys(unlinks))  # One path may lie inside another.
        if not dry_run:
            session.carry_out(plan, bar)
    removed = [places[0].outside(top) for top in tops]
    if as_json:
        print_json({"paths": removed, "removed": len(plan), "dry_run": dry_run})
    elif dry_run:
        for path in removed:
            click.echo(f"Would remove {shown(path)}")
        click.echo(f"That is {counted(len(plan), 'name')} in all")
    elif len(plan) > len(tops):
        remark(f"Moved {counted(len(plan), 'name')} to the trash. `bvfs restore` brings them back")
