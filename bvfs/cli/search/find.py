"""`bvfs find`."""

import os
import sys
import time
from pathlib import Path

import click

from bvfs.cli.shared.labelling import meta_filter, reaching, tag_filter
from bvfs.cli.shared.options import at_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.model.text import shown
from bvfs.model.units import LARGEST, parse_age, parse_size
from bvfs.namespace import paths
from bvfs.namespace.find import ALL_TIMES, Query, normal_type
from bvfs.namespace.find import find as find_nodes
from bvfs.namespace.labels.labels import LabelFilter


@click.command(epilog=examples("bvfs find --name '*.md' --newer-than 7d"))
@optional_path
@click.option("--name", metavar="GLOB", help="Only with such a name.")
@click.option("-i", "--ignore-case", is_flag=True, help="Match the name in any letter case.")
@tag_filter
@meta_filter
@click.option(
    "--type",
    "types",
    multiple=True,
    metavar="TYPE",
    help="file (f), folder (d), symlink (l), document, chat, canvas, whiteboard, or like image/*.",
)
@click.option("--min-size", metavar="SIZE", help="Only files of this size or more.")
@click.option("--max-size", metavar="SIZE", help="Only files of this size or less.")
@click.option("--newer-than", metavar="AGE", help="Only what was modified within this time.")
@click.option("--older-than", metavar="AGE", help="Only what was not.")
@click.option("-0", "--print0", is_flag=True, help="End each path with a NUL, for xargs -0.")
@at_option
@vault_json_options
def find(
    path: str | None,
    name: str | None,
    ignore_case: bool,
    tags: tuple[str, ...],
    meta: tuple[str, ...],
    types: tuple[str, ...],
    min_size: str | None,
    max_size: str | None,
    newer_than: str | None,
    older_than: str | None,
    print0: bool,
    when: str | None,
    vault: Path | None,
    as_json: bool,
) -> None:
    """List the files and folders under PATH that fit every option, and any --type."""
    query = Query(
        *(LabelFilter.parse(tags, meta), name, ignore_case, tuple(map(normal_type, types))),
        *(_sizes(min_size, max_size), _mtimes(newer_than, older_than)),
    )
    with reaching(path, vault, when) as subject, subject.rows.steady():
        found = [each for each, _ in find_nodes(subject.rows, subject.path, query, subject.seq)]
        is_folder = subject.node.is_folder
    if as_json:
        top = b"." if is_folder else paths.relative(subject.path, b"")
        print_json([{"path": each or top} for each in found])
    else:
        for each in found:
            typed = paths.join(os.fsencode(path or ""), each) or b"."
            click.echo(typed + b"\0" if print0 else shown(typed), nl=not print0)
    if not found:
        sys.exit(1)


def _sizes(least: str | None, most: str | None) -> range | None:
    if least is None and most is None:
        return None
    end = LARGEST if most is None else parse_size(most)
    return range(0 if least is None else parse_size(least), end + 1)


def _mtimes(newer_than: str | None, older_than: str | None) -> range:
    now = time.time_ns()
    start = ALL_TIMES.start if newer_than is None else now - parse_age(newer_than)
    return range(start, ALL_TIMES.stop if older_than is None else now - parse_age(older_than))
