"""`search` and `index`."""

import errno
import os
import sys
from collections import Counter
from pathlib import Path

import click

from bvfs.cli.labelling import meta_filter, tag_filter
from bvfs.cli.options import all_option, json_option, optional_path, vault_option
from bvfs.cli.output import counted, print_json, remark
from bvfs.cli.progress import progress_bar
from bvfs.commands.search import index_file, searching, tree_of
from bvfs.control.places import Place, locate
from bvfs.control.session import Session, open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import Wanted
from bvfs.search.extraction import BINARY
from bvfs.search.indexer import DAMAGED, NOT_HELD, Skipped
from bvfs.search.tree import Scope

_NAMED_SKIPS = 20
_BAR = "Indexing", " files"
_NEXT_STEPS = {
    NOT_HELD: "`bvfs index --download` fetches and reads them",
    DAMAGED: "`bvfs check --data` says more",
}
semantic_option = click.option("--semantic", is_flag=True, help="Go by meaning as well as words.")


@click.command()
@click.argument("query")
@optional_path
@semantic_option
@click.option(
    "--limit",
    type=click.IntRange(min=0),
    default=100,
    show_default=True,
    metavar="N",
    help="Show the N best, or all for 0.",
)
@tag_filter
@meta_filter
@all_option
@vault_option
@json_option
def search(
    query: str,
    path: str | None,
    semantic: bool,
    limit: int,
    tags: tuple[str, ...],
    meta: tuple[str, ...],
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Find the files that have all these words, in their text or their name, best first.

    Case and accents do not count. "Quotes" make a phrase, and a final * a prefix.
    """
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        scope = _scope(session, place, everything)
        among = Wanted.parse(tags, meta).nodes(session.rows)
        with searching(session, semantic=semantic) as searcher, progress_bar(*_BAR) as progress:
            hits, total, unsearched = searcher.search(query, scope, limit or None, progress, among)
    hits = [hit._replace(path=paths.below(scope.top, hit.path) or b"") for hit in hits]
    if as_json:
        print_json(
            [hit._replace(path=paths.relative(scope.top, hit.path))._asdict() for hit in hits]
        )
    else:
        for hit in hits:
            click.secho(shown(paths.join(os.fsencode(path or ""), hit.path)), bold=True)
            if hit.snippet:
                click.echo(f"    {shown(hit.snippet)}")
    if total > len(hits):
        remark(f"These are the best {len(hits):,} of {total:,}. --limit 0 shows all.")
    _remark_on(unsearched)
    if not hits:
        sys.exit(1)


@click.command()
@optional_path
@click.option("--rebuild", is_flag=True, help="Throw the vault's index away first.")
@semantic_option
@click.option("--download", is_flag=True, help="Also read what is only in the bucket.")
@all_option
@vault_option
@json_option
def index(
    path: str | None,
    rebuild: bool,
    semantic: bool,
    download: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Bring the index up to date, and name the files whose text it lacks."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        if index_file(session) is None:
            next_step = "`bvfs config indexing background` starts one, which is never encrypted"
            raise BvfsError(errno.EPERM, "This vault keeps no index", next_step)
        scope = _scope(session, place, everything)
        with (
            searching(session, semantic=semantic, download=download, afresh=rebuild) as searcher,
            progress_bar(*_BAR) as progress,
        ):
            searcher.catch_up(scope, progress)
            files, skipped = searcher.coverage(scope)
    skipped = [
        Skipped(paths.relative(scope.top, paths.below(scope.top, path) or b""), reason)
        for path, reason in skipped
    ]
    if as_json:
        print_json({"files": files, "skipped": [each._asdict() for each in skipped]})
    else:
        click.echo(f"The index is up to date: {counted(files, 'file')}.")
        _print_skipped(skipped)
    _remark_on(skipped)


def _scope(session: Session, place: Place, everything: bool) -> Scope:
    seq = session.settle()
    top = paths.canonical(session.rows, place.path, seq, follow=True)
    paths.require(session.rows, top, seq)
    return tree_of(session, download=False).scope(top, seq, everything=everything)


def _print_skipped(skipped: list[Skipped]) -> None:
    if skipped:
        click.echo(f"Skipped the text of {counted(len(skipped), 'file')}:")
    for path, reason in sorted(skipped, key=lambda each: each.reason == BINARY)[:_NAMED_SKIPS]:
        click.echo(f"  {shown(path)}: {reason}")
    if len(skipped) > _NAMED_SKIPS:
        click.echo(f"  and {len(skipped) - _NAMED_SKIPS:,} more, which --json names")


def _remark_on(skipped: list[Skipped]) -> None:
    counts = Counter(each.reason for each in skipped)
    for reason, next_step in _NEXT_STEPS.items():
        if counts[reason]:
            files = counted(counts[reason], "file")
            remark(f"Known only by name: {files}, {reason}. {next_step}.")
