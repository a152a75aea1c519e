"""`bvfs chat`."""

import errno
import os
import sys
import time
from pathlib import Path

import click

from bvfs.cli.shared.labelling import Subject, reaching
from bvfs.cli.shared.options import at_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.commands.append import append_to
from bvfs.model.activities import author_of
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MESSAGE_BYTES
from bvfs.model.text import as_text, for_reading, shown
from bvfs.model.units import format_time
from bvfs.namespace import paths
from bvfs.namespace.labels import chats

_chat = click.argument("name", metavar="ID")


@click.group(epilog=examples("bvfs chat append ideas 'What is left to do?'"))
def chat() -> None:
    """Keep conversations, each in the file chats/ID.md at the top. PATH only picks the vault."""


@chat.command(epilog=examples("bvfs chat append ideas 'The tests.' --role assistant"))
@_chat
@click.argument("text")
@optional_path
@click.option("--role", default="user", show_default=True, help="Who speaks, such as assistant.")
@click.option("--data", metavar="JSON", help="More for the message to carry, such as tool calls.")
@vault_json_options
def append(
    name: str,
    text: str,
    path: str | None,
    role: str,
    data: str | None,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Add a message, starting the chat if needed. A TEXT of - is standard input."""
    if text == "-":  # One byte more than a byte-order mark and the longest message.
        text = as_text(sys.stdin.buffer.read(MESSAGE_BYTES + 4)).removeprefix("\ufeff")
    message = chats.compose(role, author_of(os.geteuid()), time.time_ns(), text, data)
    with reaching(path, vault) as subject:
        file, added = chats.path_of(_top(subject), name), chats.render(message)
        if node := paths.find(subject.rows, file):
            chats.require_chat(file, node, len(added))
        append_to(subject.session, file, added, chats.title(name))
    if as_json:
        print_json(message._asdict())


@chat.command(epilog=examples("bvfs chat show ideas -n 10"))
@_chat
@optional_path
@click.option("-n", "--limit", type=click.IntRange(min=1), help="Show only the last so many.")
@at_option
@vault_json_options
def show(
    name: str,
    path: str | None,
    limit: int | None,
    when: str | None,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Print a chat's messages, oldest first."""
    with reaching(path, vault, when) as subject:
        file = chats.path_of(_top(subject), name)
        if (node := paths.find(subject.rows, file, subject.seq)) is None:
            raise BvfsError(errno.ENOENT, f"There is no chat {name}", "See `bvfs chat list`")
        chats.require_chat(file, node)
        messages = chats.parse(subject.read(subject.rows.content(node)))[-(limit or 0) :]
    if as_json:
        return print_json([message._asdict() for message in messages])
    for message in messages:
        click.secho(f"{shown(message.role)}  {shown(message.time)}", bold=True)
        click.echo(for_reading(message.text).rstrip("\n") + "\n")


@chat.command("list", epilog=examples("bvfs chat list"))
@optional_path
@vault_json_options
def list_chats(path: str | None, vault: Path | None, as_json: bool) -> None:
    """List the chats, with the time at which each last changed."""
    with reaching(path, vault) as subject:
        found = list(chats.every(subject.rows, _top(subject), subject.seq))
    if as_json:
        return print_json([{"id": name, "time": format_time(node.mtime)} for name, node in found])
    for name, node in found:
        click.echo(f"{format_time(node.mtime)}  {shown(name)}")


def _top(subject: Subject) -> bytes:
    return subject.place.mount.root if subject.place.mount else b"/"
