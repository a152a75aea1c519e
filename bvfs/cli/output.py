"""Printing. Data goes to stdout, and remarks to stderr. Pass users' text through `shown`."""

import json

import click

from bvfs.model.text import as_text


def print_json(data: object) -> None:
    """ASCII only. Names are bytes, and come back whole through `os.fsencode`."""
    click.echo(json.dumps(data, default=as_text))


def remark(text: str) -> None:
    click.echo(text, err=True)
