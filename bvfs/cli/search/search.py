"""`bvfs search`."""

import os
import sys
from collections import Counter
from pathlib import Path

import click

from bvfs.cli.shared.indexing import BAR, NEXT_STEPS, mention_skipped, scope_of, semantic_option
from bvfs.cli.shared.labelling import meta_filter, reaching, tag_filter
from bvfs.cli.shared.options import all_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.search import searching
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import LabelFilter
from bvfs.search.extraction import told


@click.command(epilog=examples("bvfs search 'annual budget'", "bvfs search 'budg*' reports"))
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
@vault_json_options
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
    Folders are found by name.
    """
    with reaching(path, vault) as subject:
        session, scope = subject.session, scope_of(subject, everything)
        among = LabelFilter.parse(tags, meta).nodes(session.rows)
        with searching(session, semantic=semantic) as searcher, progress_bar(*BAR) as progress:
            hits, total, unsearched = searcher.search(query, scope, limit or None, progress, among)
    hits = [hit._replace(path=paths.below(scope.top, hit.path) or b"") for hit in hits]
    if as_json:
        print_json(
            [hit._replace(path=paths.relative(scope.top, hit.path))._asdict() for hit in hits]
        )
    else:
        for hit in hits:
            slash = "/" if hit.kind == "folder" else ""
            click.secho(shown(paths.join(os.fsencode(path or ""), hit.path)) + slash, bold=True)
            if hit.snippet:
                click.echo(f"    {shown(hit.snippet)}")
    if total > len(hits):
        remark(f"These are the best {len(hits):,} of {total:,}. --limit 0 shows all.")
    if reasons := Counter(each.reason for each in unsearched if each.reason not in NEXT_STEPS):
        files, why = counted(reasons.total(), "file"), told(reasons)
        remark(f"Known only by name: {files} ({why}). `bvfs index` names them.")
    mention_skipped(unsearched)
    if not hits:
        sys.exit(1)
