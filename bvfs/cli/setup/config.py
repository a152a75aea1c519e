"""`bvfs config`."""

import errno
import os
from collections.abc import Callable
from pathlib import Path

import click

from bvfs.cli.shared.options import WORD, confirm_options, examples, vault_json_options
from bvfs.cli.shared.output import confirm, print_json, remark
from bvfs.commands.search import drop_unwanted_index
from bvfs.control.places import locate_vault
from bvfs.control.session import Session, open_session
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import DEFAULT_MODEL, INDEXINGS, VaultSettings
from bvfs.model.errors import BvfsError
from bvfs.model.text import is_printable, shown
from bvfs.model.units import format_size, parse_age, parse_size
from bvfs.namespace.config import PATTERNS
from bvfs.namespace.scratch import compile_patterns

FOREVER = "forever"
NO_BUDGET = "none"

Value = str | bool | list[str]


def _patterns(words: list[str]) -> list[str]:
    """A word may hold several lines, as `"$(cat .gitignore)"` does."""
    patterns = []
    for line in (line for word in words for line in os.fsencode(word).splitlines()):
        try:
            pattern = line.decode("utf-8-sig")
        except UnicodeDecodeError:
            cause = f"'{shown(line)}' is not UTF-8"
            raise BvfsError(errno.EINVAL, cause, "Use ? for odd bytes") from None
        if pattern.strip():
            patterns.append(pattern)
    compile_patterns(patterns)
    return patterns


def _retention(words: list[str]) -> str | None:
    age = " ".join(words).strip()
    if age.lower() == FOREVER:
        return None
    if not parse_age(age):
        raise BvfsError(
            errno.EINVAL, "A retention of 0 would keep nothing", "Write 30d, or forever"
        )
    return age


def _budget(words: list[str]) -> str | None:
    size = " ".join(words).strip()
    if size.lower() == NO_BUDGET:
        return None
    if not parse_size(size):
        raise BvfsError(errno.EINVAL, "A budget of 0 would keep nothing", "Write 50G, or none")
    return size


def _indexing(words: list[str]) -> str:
    if (mode := " ".join(words).lower()) not in INDEXINGS:
        raise click.UsageError(f"The setting 'indexing' is one of: {', '.join(INDEXINGS)}.")
    return mode


def _model(words: list[str]) -> str:
    name = " ".join(words)
    return os.path.abspath(name) if os.path.isdir(name) else name


# The settings that can change, and how each gets its stored value from the words typed.
_CHANGEABLE: dict[str, Callable[[list[str]], object]] = {
    "scratch": _patterns,
    "unsynced": _patterns,
    "retention": _retention,
    "budget": _budget,
    "indexing": _indexing,
    "model": _model,
}


_SHOWN: dict[str, Callable[[VaultSettings], Value]] = {
    "scratch": lambda s: PATTERNS["scratch"](s.scratch),
    "unsynced": lambda s: PATTERNS["unsynced"](s.unsynced),
    "retention": lambda s: s.retention or FOREVER,
    "budget": lambda s: s.budget or NO_BUDGET,
    "indexing": lambda s: s.index_mode,
    "model": lambda s: s.model or DEFAULT_MODEL,
    "store": lambda s: s.store or "embedded",
    "hash": lambda s: s.hash,
    "chunking": lambda s: s.chunking,
    "encrypted": lambda s: s.key is not None,
}


def _values(folder: VaultFolder) -> dict[str, Value]:
    settings = folder.settings()
    return {name: value_in(settings) for name, value_in in _SHOWN.items()}


@click.command(epilog=examples("bvfs config retention 90d", "bvfs config scratch --add '*.log'"))
@click.argument("words", metavar="[PATH] [NAME [VALUE]...]", nargs=-1, type=WORD)
@click.option("--add", is_flag=True, help="Add these patterns, and keep the others.")
@click.option("--reset", is_flag=True, help="Go back to the default.")
@confirm_options
@vault_json_options
def config(
    words: tuple[str, ...], add: bool, reset: bool, dry_run: bool, vault: Path | None, as_json: bool
) -> None:
    """Show a vault's settings, or set one. A mount follows at once.

    On a replica, scratch, unsynced, retention and budget are set on the server, for every device.

    \b
    scratch PATTERN...   What reports leave out, in gitignore syntax.
    unsynced PATTERN...  What stays on the replica that made it. '' is nothing.
    retention AGE        How long the past is to be kept, or `forever`.
    budget SIZE          Erase the oldest past to stay under this, or `none`.
    indexing MODE        When to index: `background`, `manual` or `off`.
    model NAME           For `search --semantic`: a model on the hub, or a folder.
    """
    has_path = (
        bool(words) and words[0] not in _SHOWN and ("/" in words[0] or os.path.isdir(words[0]))
    )
    folder = locate_vault(words[0] if has_path else None, vault).folder
    name, *typed = words[has_path:] or [""]
    if words[has_path:] and name not in _SHOWN:
        raise click.UsageError(f"'{shown(name)}' is no setting. There are: {', '.join(_SHOWN)}.")
    values = _values(folder)
    if (reset and (typed or add or not name)) or (add and (name not in PATTERNS or not typed)):
        raise click.UsageError("Write `config NAME --reset`, or `config scratch --add PATTERN`.")
    if typed or reset:
        _change(folder, name, typed, add, dry_run)
        values = _values(folder)
    if as_json:
        print_json({name: values[name]} if name else values)
    elif name:
        click.echo("\n".join(_lines(values[name])))
    else:
        for name, value in values.items():
            click.echo(f"{name:<10} {' '.join(_lines(value))}")


def _change(folder: VaultFolder, name: str, typed: list[str], add: bool, dry_run: bool) -> None:
    if name not in _CHANGEABLE:
        cause = f"The setting '{name}' is fixed when a vault is made"
        raise BvfsError(errno.EPERM, cause, "Make another vault with `bvfs init`")
    value = _CHANGEABLE[name](typed) if typed else None
    with open_session(folder, past=False) as session:
        if name == "budget" and value:
            _foretell(session, parse_size(str(value)), dry_run)
        if dry_run:
            return
        if add:
            session.holder().add_patterns(name, tuple(_patterns(typed)))
        else:
            session.holder().configure(name, value)
        if name == "indexing":
            drop_unwanted_index(session)


def _foretell(session: Session, limit: int, dry_run: bool) -> None:
    """A mount follows within seconds, so a mistyped size must be caught before it is set."""
    from bvfs.commands.space import outlook_of  # Slow to import.

    session.wait_for_rows(past=True)
    outlook = outlook_of(session, limit)
    if outlook.cut:
        remark(f"This budget would now erase {outlook.cut}")
        if not dry_run:
            confirm("Set it, and erase those for good?")
    else:
        needed = format_size(outlook.needed)
        remark(outlook.obstacle() or f"This budget would erase nothing now: {needed} is needed")


def _lines(value: Value) -> list[str]:
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    lines = value if isinstance(value, list) else [value]
    # A pattern's backslashes stay as they are, so that what is printed can be set again.
    return [line if is_printable(line) else shown(line) for line in lines]
