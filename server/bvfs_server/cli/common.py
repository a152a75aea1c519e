"""What several commands take, open and print."""

from collections.abc import Mapping, Sequence

import click

from bvfs.cli.output import print_json
from bvfs.model.text import shown
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings

tenant_option = click.option("--tenant", "name", required=True, metavar="NAME")


def open_server() -> Server:
    """It is closed when the command ends."""
    return click.get_current_context().with_resource(Server(Settings.from_environment()))


def print_record(record: Mapping[str, object], as_json: bool) -> None:
    if as_json:
        return print_json(record)
    for field, value in record.items():
        click.echo(f"{field}: {_cell(value)}")


def print_records(records: Sequence[Mapping[str, object]], as_json: bool) -> None:
    if as_json:
        return print_json(records)
    lines = [[_cell(value) for value in record.values()] for record in records]
    lines[:0] = [[field.upper() for field in record] for record in records[:1]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def _cell(value: object) -> str:
    return "-" if value in (None, "") else shown(str(value))
