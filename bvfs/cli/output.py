"""Printing. Data goes to stdout, and remarks to stderr. Pass users' text through `shown`."""

import json
import sys

import click

from bvfs.model.text import as_text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_json(data: object) -> None:
    """ASCII only. Names are bytes, and come back whole through `os.fsencode`."""
    click.echo(json.dumps(data, default=as_text))


def remark(text: str) -> None:
    click.echo(text, err=True)


def confirm(question: str) -> None:
    """Ask only if someone is there to answer. A no ends the command."""
    if sys.stdin.isatty() and sys.stderr.isatty():
        click.confirm(question, abort=True, err=True)
