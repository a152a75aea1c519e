"""`bvfs tag`."""

import time
from pathlib import Path

import click

from bvfs.cli.shared.labelling import Subject, reaching
from bvfs.cli.shared.options import (
    at_option,
    examples,
    optional_path,
    path_argument,
    vault_json_options,
)
from bvfs.cli.shared.output import print_json, print_result, remark
from bvfs.model.ids import NOW
from bvfs.model.labels import normal_tag
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels import labels

_tags = click.argument("tags", metavar="TAG...", nargs=-1, required=True)


@click.group(epilog=examples("bvfs tag add plan.md draft"))
def tag() -> None:
    """Tags on files and folders. `bvfs find --tag TAG` finds them."""


@tag.command(epilog=examples("bvfs tag add plan.md urgent --color red"))
@path_argument
@_tags
@click.option("--color", "--colour", "colour", help="Give these tags a colour, everywhere.")
@vault_json_options
def add(
    path: str, tags: tuple[str, ...], colour: str | None, vault: Path | None, as_json: bool
) -> None:
    """Tag a file or a folder. Tags are kept in lower case, with dashes for spaces."""
    with reaching(path, vault) as subject:
        node, now = subject.node.id, time.time_ns()
        colouring = [labels.colouring(now, each, colour) for each in tags if colour is not None]
        subject.change([*(labels.tagging(now, node, each) for each in tags), *colouring])
        if as_json:
            _print_tags(subject, NOW, as_json)


@tag.command(epilog=examples("bvfs tag remove plan.md draft"))
@path_argument
@_tags
@vault_json_options
def remove(path: str, tags: tuple[str, ...], vault: Path | None, as_json: bool) -> None:
    """Take tags off a file or a folder."""
    with reaching(path, vault) as subject:
        node, now = subject.node.id, time.time_ns()
        for absent in sorted({*map(normal_tag, tags)} - {*labels.tags_of(subject.rows, node)}):
            remark(f"{shown(path)} has no tag {shown(absent)}")
        subject.change(labels.tagging(now, node, each, present=False) for each in tags)
        if as_json:
            _print_tags(subject, NOW, as_json)


@tag.command("list", epilog=examples("bvfs tag list plan.md"))
@optional_path
@click.option("-R", "--recursive", is_flag=True, help="Count the tags of all that lies below.")
@at_option
@vault_json_options
def list_tags(
    path: str | None, recursive: bool, when: str | None, vault: Path | None, as_json: bool
) -> None:
    """List the tags of PATH. With no PATH, count those in use under the current folder."""
    with reaching(path, vault, when) as subject:
        if path is not None and not recursive:
            return _print_tags(subject, subject.seq, as_json)
        paths.require(subject.rows, subject.path, subject.seq)
        counts = labels.tags_below(subject.rows, subject.path, subject.seq)
        colours = labels.colours(subject.rows, subject.seq)
    if as_json:
        return print_json(
            [{"tag": name, "color": colours.get(name), "count": n} for name, n in counts.items()]
        )
    for name, count in counts.items():
        click.echo(f"{count:>6}  {_painted(name, colours.get(name))}")


@tag.command(epilog=examples("bvfs tag color draft blue"))
@click.argument("name", metavar="TAG")
@click.argument("colour", metavar="COLOR")
@optional_path
@vault_json_options
def color(name: str, colour: str, path: str | None, vault: Path | None, as_json: bool) -> None:
    """Give a tag a colour, such as red or '#ff8800', or `none`. PATH only picks the vault."""
    operation = labels.colouring(time.time_ns(), name, None if colour == "none" else colour)
    with reaching(path, vault) as subject:
        subject.change([operation])
    if as_json:
        print_json({"tag": operation.name, "color": operation.value})


def _print_tags(subject: Subject, seq: int, as_json: bool) -> None:
    tags = labels.tags_of(subject.rows, subject.node.id, seq)
    colours = labels.colours(subject.rows, seq)
    fields = [{"tag": name, "color": colours.get(name)} for name in tags]
    print_result(as_json, fields, *(_painted(name, colours.get(name)) for name in tags))


def _painted(name: str, colour: str | None) -> str:
    if colour is None:
        return shown(name)
    red, green, blue = bytes.fromhex(colour[1:])
    return click.style(shown(name), fg=(red, green, blue))
