"""Printing. Data goes to stdout, and remarks to stderr. Pass users' text through `shown`."""

import codecs
import errno
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import click

from bvfs.model.errors import BvfsError
from bvfs.model.text import as_text, shown
from bvfs.model.units import counted as counted

_ENCODER = json.JSONEncoder(default=as_text)


def print_json(data: object) -> None:
    """ASCII only. Names are bytes, and come back whole through `os.fsencode`."""
    click.echo(_ENCODER.encode(data))


def print_result(as_json: bool, data: object, *lines: str) -> None:
    """The data for programs, or else the lines for people."""
    for line in [_ENCODER.encode(data)] if as_json else lines:
        click.echo(line)


def print_json_list(items: Iterable[object]) -> None:
    """As `print_json` would, an item at a time."""
    count = 0
    for count, item in enumerate(items, 1):
        sys.stdout.write(("[" if count == 1 else ", ") + _ENCODER.encode(item))
    click.echo("]" if count else "[]")


def print_json_content(size: int, pieces: Iterable[bytes | memoryview]) -> None:
    """As `print_json` would print `{size, content}`, a piece at a time."""
    sys.stdout.write(f'{{"size": {size}, "content": "')
    for text in codecs.iterdecode(map(bytes, pieces), "utf-8", "surrogateescape"):
        sys.stdout.write(_ENCODER.encode(text)[1:-1])
    click.echo('"}')


def remark(text: str) -> None:
    click.echo(text, err=True)


def confirm(question: str) -> None:
    """Ask only if someone is there to answer, and gave no --yes. A no ends the command."""
    if not click.get_current_context().meta["yes"] and sys.stdin.isatty() and sys.stderr.isatty():
        click.confirm(question, abort=True, err=True)


def ask_password() -> str:
    """From the terminal, or else a line of standard input, which Windows may have saved."""
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:  # A wrong guess would set a password that nobody can type.
        raise BvfsError(errno.EILSEQ, "The password is not UTF-8", "Save it as UTF-8") from None


def local_time(iso: str | None) -> str | None:
    """A time that a server gave."""
    return iso and datetime.fromisoformat(iso).astimezone().isoformat(timespec="seconds")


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


def print_dated(records: list[dict[str, Any]], as_json: bool, *times: str) -> None:
    if not as_json:
        records = [each | {name: local_time(each[name]) for name in times} for each in records]
    print_records(records, as_json)


def mention_left_out(
    count: int, to_see: str = "Give --all to see", kind: str = "scratch or .git"
) -> None:
    """It goes to stderr, so it also serves JSON that is a list."""
    if count:
        them = "it" if count == 1 else "them"
        remark(f"Left out {counted(count, 'path')} of {kind}. {to_see} {them}")
