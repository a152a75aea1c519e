"""What `search` and `index` share."""

from collections import Counter

import click

from bvfs.cli.shared.labelling import Subject
from bvfs.cli.shared.output import counted, remark
from bvfs.commands.search import tree_of
from bvfs.namespace import paths
from bvfs.search.file_tree import Scope
from bvfs.search.indexer import DAMAGED, NOT_HELD, Skipped

BAR = "Indexing", " files"
NEXT_STEPS = {
    NOT_HELD: "`bvfs index --download` fetches and reads them",
    DAMAGED: "`bvfs check --data` says more",
}
semantic_option = click.option("--semantic", is_flag=True, help="Go by meaning as well as words.")


def scope_of(subject: Subject, everything: bool) -> Scope:
    session, _, seq, top = subject
    paths.require(session.rows, top, seq)
    return tree_of(session, download=False).scope(top, seq, everything=everything)


def mention_skipped(skipped: list[Skipped]) -> None:
    counts = Counter(each.reason for each in skipped)
    for reason, next_step in NEXT_STEPS.items():
        if counts[reason]:
            files = counted(counts[reason], "file")
            remark(f"Known only by name: {files}, {reason}. {next_step}.")
