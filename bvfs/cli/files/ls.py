"""`bvfs ls`."""

import stat
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import click

from bvfs.catalog.tables import gaps
from bvfs.cli.shared import operands
from bvfs.cli.shared.moments import choose, tree_at
from bvfs.cli.shared.options import (
    at_option,
    examples,
    habit_option,
    optional_path,
    vault_json_options,
)
from bvfs.cli.shared.output import print_json
from bvfs.commands.consistency import one_seq
from bvfs.control.places import locate
from bvfs.control.session import Session, open_session
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs.namespace import file_types, paths
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.plans.copy import destination


@click.command(
    epilog=examples("bvfs ls -l reports", "bvfs ls --at 1h", "bvfs ls / --vault ~/vault")
)
@optional_path
@click.option("-l", "--long", is_flag=True, help="With modes, owners, sizes and times.")
@click.option("-R", "--recursive", is_flag=True, help="With all that lies below.")
@habit_option("-a")
@at_option
@vault_json_options
def ls(
    path: str | None,
    long: bool,
    recursive: bool,
    when: str | None,
    vault: Path | None,
    as_json: bool,
) -> None:
    """List a folder, hidden names included, or show one file."""
    place = locate(path, vault)
    with (
        open_session(place.folder, past=when is not None) as session,
        one_seq(session) as seq,
        gaps.refusing_afterwards(session.rows),
    ):
        rows = session.rows
        if when is None:
            top, moment = operands.source_path(rows, place, path or "."), Moment(seq, 0)
        else:
            moment = choose(rows, when)
            top = paths.canonical(rows, place.path, moment.seq)
        top = destination(rows, moment.seq, top, None)
        top, tree, node = tree_at(rows, top, moment, follow=False)
        found: Iterable[tuple[bytes, Node]] = [(paths.split(top)[1], node)]
        if node.is_folder and recursive:
            found = islice(tree.walk(), 1, None)
        elif node.is_folder:
            found = tree.children(b"", node)
        if as_json:
            folder = top if node.is_folder else paths.split(top)[0]
            if when is not None:  # A status tells of the present.
                return print_json([_fields(folder, *item) for item in found])
            return print_json(_described(session, folder, list(found)))
        for name, node in found:
            print(_long_line(name, node) if long else shown(name))


def _described(session: Session, folder: bytes, items: list[tuple[bytes, Node]]) -> list[Any]:
    states = zip(items, session.presence([node.id for _, node in items]), strict=True)
    return [_fields(folder, *item) | state._asdict() for item, state in states]


def _fields(folder: bytes, path: bytes, node: Node) -> dict[str, Any]:
    return {
        "name": paths.split(path)[1],
        "path": path,
        "type": file_types.type_of(paths.join(folder, path), node),
        "mime_type": file_types.mime_type(path) if node.is_file else None,
        "slug": file_types.slug(paths.split(path)[1]),
        "size": node.size,
        "mode": f"{stat.S_IMODE(node.mode):04o}",
        "uid": node.uid,
        "gid": node.gid,
        "time": format_time(node.mtime),
        "target": node.target,
    }


def _long_line(path: bytes, node: Node) -> str:
    owner = f"{node.links:>3} {node.uid:>5} {node.gid:>5}"
    name = shown(path) if node.target is None else f"{shown(path)} -> {shown(node.target)}"
    return f"{stat.filemode(node.mode)} {owner} {node.size:>12} {format_time(node.mtime)} {name}"
