"""`bvfs index`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.indexing import BAR, mention_skipped, scope_of, semantic_option
from bvfs.cli.shared.labelling import reaching
from bvfs.cli.shared.options import all_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import counted, print_json
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.search import index_file, searching
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.search.extraction import BINARY
from bvfs.search.indexer import Skipped

_NAMED_SKIPS = 20


@click.command(epilog=examples("bvfs index --rebuild"))
@optional_path
@click.option("--rebuild", is_flag=True, help="Throw the vault's index away first.")
@semantic_option
@click.option("--download", is_flag=True, help="Also read what is only in the bucket.")
@all_option
@vault_json_options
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
    with reaching(path, vault) as subject:
        if index_file(session := subject.session) is None:
            next_step = "`bvfs config indexing background` starts one, which is never encrypted"
            raise BvfsError(errno.EPERM, "This vault keeps no index", next_step)
        scope = scope_of(subject, everything)
        with (
            searching(session, semantic=semantic, download=download, afresh=rebuild) as searcher,
            progress_bar(*BAR) as progress,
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
    mention_skipped(skipped)


def _print_skipped(skipped: list[Skipped]) -> None:
    if skipped:
        click.echo(f"Skipped the text of {counted(len(skipped), 'file')}:")
    for path, reason in sorted(skipped, key=lambda each: each.reason == BINARY)[:_NAMED_SKIPS]:
        click.echo(f"  {shown(path)}: {reason}")
    if len(skipped) > _NAMED_SKIPS:
        click.echo(f"  and {len(skipped) - _NAMED_SKIPS:,} more, which --json names")
