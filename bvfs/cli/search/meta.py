"""`bvfs meta`."""

import errno
import time
from collections.abc import Mapping
from pathlib import Path

import click

from bvfs.cli.shared.labelling import reaching
from bvfs.cli.shared.options import at_option, examples, path_argument, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.model.errors import BvfsError
from bvfs.model.labels import normal_key
from bvfs.model.text import for_reading, shown
from bvfs.namespace.labels import labels


@click.group(epilog=examples("bvfs meta set plan.md owner=sales"))
def meta() -> None:
    """Keys and values on files and folders. `bvfs find --meta KEY=VALUE` finds them."""


@meta.command("set", epilog=examples("bvfs meta set plan.md year=2026 state=final"))
@path_argument
@click.argument("pairs", metavar="KEY=VALUE...", nargs=-1, required=True)
@vault_json_options
def set_meta(path: str, pairs: tuple[str, ...], vault: Path | None, as_json: bool) -> None:
    """Set keys. A single one may also be given as KEY VALUE."""
    if len(pairs) == 2 and "=" not in pairs[0]:
        pairs = ("=".join(pairs),)
    if not all("=" in pair for pair in pairs):
        raise click.UsageError("Give each key with its value, as KEY=VALUE.")
    _change_meta(path, dict(pair.split("=", 1) for pair in pairs), vault, as_json)


@meta.command("remove", epilog=examples("bvfs meta remove plan.md owner"))
@path_argument
@click.argument("keys", metavar="KEY...", nargs=-1, required=True)
@vault_json_options
def remove_meta(path: str, keys: tuple[str, ...], vault: Path | None, as_json: bool) -> None:
    """Remove keys."""
    _change_meta(path, dict.fromkeys(keys), vault, as_json)


def _change_meta(
    path: str, values: Mapping[str, str | None], vault: Path | None, as_json: bool
) -> None:
    with reaching(path, vault) as subject:
        node, now = subject.node.id, time.time_ns()
        subject.change(labels.describing(now, node, *pair) for pair in values.items())
        if as_json:
            print_json(labels.meta_of(subject.rows, node))


@meta.command(epilog=examples("bvfs meta get plan.md owner", "bvfs meta list plan.md"))
@path_argument
@click.argument("key", required=False)
@at_option
@vault_json_options
def get(path: str, key: str | None, when: str | None, vault: Path | None, as_json: bool) -> None:
    """Print one key's value, or every KEY=VALUE."""
    with reaching(path, vault, when) as subject:
        values = labels.meta_of(subject.rows, subject.node.id, subject.seq)
    if key is not None:
        if (key := normal_key(key)) not in values:
            cause = f"{shown(path)} has no key {shown(key)}"
            raise BvfsError(errno.ENODATA, cause, "List its keys with `bvfs meta list`")
        values = {key: values[key]}
    if as_json:
        return print_json(values)
    for name, value in values.items():
        click.echo(for_reading(value) if key else f"{shown(name)}={shown(value)}")


meta.add_command(get, "list")
