"""What `cp`, `mv` and `rm` share: where each source lands, and the report."""

import os
from collections.abc import Iterator

import click

from bvfs.catalog.rows import Rows
from bvfs.cli.shared import operands
from bvfs.cli.shared.options import PATH
from bvfs.cli.shared.output import print_json
from bvfs.control.places import VaultPath
from bvfs.model.text import shown
from bvfs.namespace import paths

sources_argument = click.argument("sources", metavar="FROM...", nargs=-1, required=True, type=PATH)
target_argument = click.argument("target", metavar="TO", type=PATH)


def routes_of(
    rows: Rows, places: list[VaultPath], sources: tuple[str, ...], target: str
) -> Iterator[tuple[bytes, bytes]]:
    """Each source's canonical path, and the one that it lands on."""
    for typed, place in zip(sources, places, strict=False):
        source = operands.source_path(rows, place, typed)
        slashed = operands.names_a_folder(target) and not paths.require(rows, source).is_folder
        into = len(sources) > 1 or slashed
        name = operands.name_of(typed) if source != b"/" else None
        yield source, operands.landing(rows, places[-1], name, must_be_folder=into)


def print_routes(
    verb: str, done: list[dict[str, bytes]], lost: list[bytes], dry: bool, json: bool
) -> None:
    if json:
        print_json({"paths": done, "overwritten": lost, "dry_run": dry})
    elif dry:
        for route in done:
            click.echo(f"Would {verb} {shown(route['from'])} to {shown(route['to'])}")
        for path in lost:
            click.echo(f"Would overwrite {shown(path)}")


def entry_of(typed: str) -> str:
    """The name itself: with a trailing slash, a link would stand for the folder behind it."""
    if os.path.basename(typed.rstrip("/")) in (".", ".."):
        raise click.UsageError(f"Name the folder itself, and not '{shown(typed)}'.")
    return typed.rstrip("/") or typed
