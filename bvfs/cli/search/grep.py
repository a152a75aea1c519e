"""`bvfs grep`. It is run often, so it imports little."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from bvfs.cli.shared.options import (
    PATH,
    WORD,
    all_option,
    at_option,
    examples,
    habit_option,
    vault_json_options,
)
from bvfs.cli.shared.output import counted, print_json_list, remark
from bvfs.commands.consistency import one_seq
from bvfs.commands.search import grep_below, tree_to_scan
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.errors import Refused
from bvfs.model.text import for_one_line, shown
from bvfs.namespace import paths
from bvfs.search.grep import BadPattern, Matched, Pattern, Unread, check, grep_files


@click.command(
    epilog=examples(
        "bvfs grep -i todo project", "bvfs grep TODO --at 1h", "bvfs grep --history budget"
    )
)
@click.argument("words", metavar="PATTERN [PATH]...", nargs=-1, type=WORD)
@click.option(
    "-e", "--regexp", "patterns", multiple=True, metavar="PATTERN", help="One of several."
)
@click.option("-i", "--ignore-case", is_flag=True, help="Ignore case.")
@click.option("-F", "--fixed-strings", "fixed", is_flag=True, help="Take PATTERN literally.")
@click.option("-l", "--files-with-matches", "names_only", is_flag=True, help="Print only paths.")
@habit_option("-r", "-n", "-I", "-E")
@at_option
@click.option("--history", is_flag=True, help="Search every kept version, of deleted files too.")
@all_option
@vault_json_options
def grep(
    words: tuple[str, ...],
    patterns: tuple[str, ...],
    ignore_case: bool,
    fixed: bool,
    names_only: bool,
    when: str | None,
    history: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Print the lines that `grep -rnIE` would, reading only the files that may have them."""
    if not patterns:
        patterns, words = words[:1], words[1:]
    if not patterns:
        raise click.UsageError("Give a PATTERN.")
    if history and when is not None:
        raise click.UsageError("Give --history or --at, but not both.")
    pattern = Pattern(os.fsencode("\n".join(patterns)), fixed, ignore_case, names_only)
    try:
        check(pattern)
    except BadPattern as error:
        raise click.UsageError(str(error)) from None
    outcomes: set[type] = set()

    def matches() -> Iterator[Matched]:
        for typed in tuple(str(PATH(word)) for word in words) or [None]:
            if history:
                results = _grep_history(typed, vault, pattern, everything)
            else:
                results = _grep_below(typed, vault, pattern, when, everything)
            for found in results:
                outcomes.add(type(found))
                if isinstance(found, Matched):
                    yield found
                else:
                    others = f" and {counted(found.others, 'other file')}" if found.others else ""
                    remark(f"bvfs: {shown(_name_of(found))}{others}: {found.error}")

    if as_json:
        print_json_list(record for found in matches() for record in _records(found, names_only))
    else:
        for found in matches():
            is_sole_file = len(words) == 1 and found.path == os.fsencode(words[0])
            _print(found, names_only, with_path=history or not is_sole_file)
    if outcomes != {Matched}:
        sys.exit(1)


def _grep_below(
    typed: str | None, vault: Path | None, pattern: Pattern, when: str | None, everything: bool
) -> Iterator[Matched | Unread]:
    """Paths begin with what was typed."""
    place = locate(typed, vault, follow=True)
    with open_session(place.folder) as session, one_seq(session) as seq:
        rows, past = session.rows, None
        if when is None:
            top = paths.canonical(rows, place.path, seq, follow=True)
        else:
            from bvfs.cli.shared.moments import choose
            from bvfs.namespace.history.past_tree import PastTree

            moment = choose(rows, when)
            top = paths.canonical(rows, place.path, moment.seq, follow=True)
            seq = (past := PastTree(rows, top, moment)).seq_of(b"")
        if paths.find(rows, top, seq) is None:
            raise Refused(errno.ENOENT, typed or top, "" if when is None else "Try another moment")
        for found in grep_below(session, pattern, top, past or seq, everything):
            yield _as_typed(found, top, typed)


def _grep_history(
    typed: str | None, vault: Path | None, pattern: Pattern, everything: bool
) -> Iterator[Matched | Unread]:
    from bvfs.commands.log import chain_of
    from bvfs.search.past_files import versions_below

    place = locate(typed, vault, follow=True)
    with open_session(place.folder) as session, one_seq(session):
        with session.rows.steady():
            top = paths.canonical(session.rows, place.path, follow=True)
            chain_of(session.rows, top)
            files = versions_below(session.rows, top, session.skip_below(top, everything))
        for found in grep_files(tree_to_scan(session), pattern, files):
            yield _as_typed(found, top, typed)


def _as_typed(found: Matched | Unread, top: bytes, typed: str | None) -> Matched | Unread:
    inner = paths.below(top, found.path) or b""
    return found._replace(path=paths.join(os.fsencode(typed or ""), inner))


def _name_of(found: Matched | Unread) -> bytes:
    return b"%s@%d" % (found.path, found.version) if found.version else found.path


def _records(found: Matched, names_only: bool) -> Iterable[dict[str, object]]:
    file: dict[str, object] = {"path": found.path}
    if found.version:
        file["version"] = found.version
    if names_only:
        return [file]
    return ({**file, "line": number, "text": text} for number, text in found.lines)


def _print(found: Matched, names_only: bool, *, with_path: bool) -> None:
    """A pipe gets the bytes as they are. A terminal gets no control codes."""
    name = _name_of(found)
    prefix = name + b":" if with_path else b""
    lines = (name if names_only else b"%s%d:%s" % (prefix, *line) for line in found.lines)
    if sys.stdout.isatty():
        lines = (for_one_line(line.removesuffix(b"\r")).encode() for line in lines)
    sys.stdout.buffer.writelines(line + b"\n" for line in lines)
