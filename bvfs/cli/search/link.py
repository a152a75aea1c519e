"""`bvfs link`."""

import errno
import time
from pathlib import Path

import click

from bvfs.cli.shared import operands
from bvfs.cli.shared.labelling import Subject, reaching
from bvfs.cli.shared.options import (
    PATH,
    all_option,
    at_option,
    examples,
    path_argument,
    vault_json_options,
)
from bvfs.cli.shared.output import print_json
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace.labels import labels
from bvfs.namespace.labels.links import MANUAL, Edge, Links, target_at
from bvfs.protocol.replica_state import refuse_guest

_source = click.argument("source", metavar="FROM", type=PATH)
_target = click.argument("target", metavar="TO", type=PATH)


@click.group(epilog=examples("bvfs link list plan.md"))
def link() -> None:
    """Links between files: set by hand, or written in Markdown as [text](path) or [[name]]."""


@link.command(epilog=examples("bvfs link add plan.md reports --relation cites"))
@_source
@_target
@click.option("--relation", default="", metavar="TEXT", help="How they are related, as in `cites`.")
@vault_json_options
def add(source: str, target: str, relation: str, vault: Path | None, as_json: bool) -> None:
    """Link one file or folder to another. The link follows both when they move."""
    _change(source, target, relation, vault, as_json)


@link.command(epilog=examples("bvfs link remove plan.md reports"))
@_source
@_target
@vault_json_options
def remove(source: str, target: str, vault: Path | None, as_json: bool) -> None:
    """Remove a link that was set by hand. TO may be deleted."""
    _change(source, target, None, vault, as_json)


def _change(
    source: str, target: str, relation: str | None, vault: Path | None, as_json: bool
) -> None:
    operands.locate_all((source, target), vault)
    with reaching(source, vault) as start, reaching(target, vault) as end:
        refuse_guest(start.rows, "link files")
        if relation is None:
            other = target_at(start.rows, start.node.id, end.path)
            if other is None:
                cause = f"{shown(source)} has no link to {shown(target)} that was set by hand"
                raise BvfsError(errno.ENOENT, cause, "Edit the file to remove one that it holds")
        else:
            other = end.node.id
        start.change([labels.linking(time.time_ns(), start.node.id, other, relation)])
    if as_json:
        print_json({"from": start.place.outside(start.path), "to": end.place.outside(end.path)})


@link.command("list", epilog=examples("bvfs link list plan.md"))
@path_argument
@at_option
@all_option
@vault_json_options
def list_links(
    path: str, when: str | None, everything: bool, vault: Path | None, as_json: bool
) -> None:
    """List what a file links to."""
    with reaching(path, vault, when) as subject:
        edges = _links(subject, everything).out_of(subject.path)
    _print(subject, [(edge.target, edge) for edge in edges], as_json)


@link.command(epilog=examples("bvfs link backlinks reports"))
@path_argument
@at_option
@all_option
@vault_json_options
def backlinks(
    path: str, when: str | None, everything: bool, vault: Path | None, as_json: bool
) -> None:
    """List what links to a file."""
    with reaching(path, vault, when) as subject:
        edges = _links(subject, everything).into(subject.path)
    _print(subject, [(edge.source, edge) for edge in edges], as_json)


def _links(subject: Subject, everything: bool) -> Links:
    skip = subject.session.skip_below(b"/", everything)
    return Links(subject.rows, subject.seq, subject.read, skip)


def _print(subject: Subject, ends: list[tuple[bytes | None, Edge]], as_json: bool) -> None:
    found = [(path and subject.place.outside(path), edge) for path, edge in ends]
    if as_json:
        return print_json([{"path": path, "kind": e.kind, "text": e.text} for path, e in found])
    for path, edge in found:
        note = f"  ({shown(edge.text)})" if edge.text and (edge.kind == MANUAL or not path) else ""
        click.echo(f"{edge.kind:<8}  {shown(path or 'missing')}{note}")
