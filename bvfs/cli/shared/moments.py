"""What the commands that reach into the past share: naming a moment, and a path at it."""

import os
import time

import click

from bvfs.catalog.rows import Rows
from bvfs.cli.shared.output import remark
from bvfs.commands.log import lasting
from bvfs.control.places import VaultPath
from bvfs.model.records import Node
from bvfs.model.text import for_shell
from bvfs.namespace import paths
from bvfs.namespace.history import moments
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.history.past_tree import PastTree

version_option = click.option(
    "--version", "number", type=int, metavar="N", help="A version's number, from `bvfs log`."
)


def refuse_both(number: int | None, when: str | None) -> None:
    if number is not None and when is not None:
        raise click.UsageError("Give --version or --at, but not both.")


def choose(rows: Rows, when: str, label: str = "At") -> Moment:
    """Resolve a WHEN, and say which moment it is."""
    moment = moments.resolve(rows, when, time.time_ns())
    remark(f"{label} {moment}")
    return moment


def tree_at(
    rows: Rows, path: bytes, moment: Moment, *, follow: bool
) -> tuple[bytes, PastTree, Node]:
    """The canonical path, its tree and its node. Raises if it held nothing then."""
    top = paths.canonical(rows, path, moment.seq, follow=follow)
    if (tree := PastTree(rows, top, moment)).node is None:
        raise moments.did_not_exist(top, moment)
    return top, tree, tree.node


def undo_command(rows: Rows, place: VaultPath, path: bytes, seq: int) -> str:
    """The command that takes a path back to `seq`, with the folders that it lacked then."""
    while paths.find(rows, paths.split(path)[0], seq) is None:
        path = paths.split(path)[0]
    if place.mount and place.mount.outer(path):
        words = [place.outside(path)]
    else:
        words = [path, b"--vault", os.fsencode(place.folder.path)]
    return f"bvfs restore {' '.join(map(for_shell, words))} --at {lasting(rows, seq)}"


def mention_dead_folder() -> None:
    """Linux never revives a folder that it removed under a shell, even if the path comes back."""
    if os.path.isdir(os.environ.get("PWD", "")):  # This reconnects one that only bvfs removed.
        try:
            os.getcwdb()
        except FileNotFoundError:
            remark('Your shell is still in the deleted folder. To leave it, run: cd "$PWD"')
