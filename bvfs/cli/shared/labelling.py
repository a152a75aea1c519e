"""What the commands on labels, search and pins share: reaching a node, now or in the past."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import click

from bvfs.catalog.rows import Rows
from bvfs.cli.shared.moments import choose
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import Session, open_session
from bvfs.model.operations import SetLabel
from bvfs.model.records import Content, Node
from bvfs.namespace import paths
from bvfs.namespace.labels import labels

tag_filter = click.option("--tag", "tags", multiple=True, metavar="TAG", help="Only with this tag.")
meta_filter = click.option(
    "--meta", multiple=True, metavar="KEY[=VALUE]", help="Only with this key, and this value."
)


class Subject(NamedTuple):
    session: Session
    place: VaultPath
    seq: int
    path: bytes  # Canonical.

    @property
    def rows(self) -> Rows:
        return self.session.rows

    @property
    def node(self) -> Node:
        return paths.require(self.rows, self.path, self.seq)

    def change(self, operations: Iterable[SetLabel]) -> None:
        if needed := labels.effective(self.rows, operations):
            self.session.apply(needed)

    def read(self, content: Content) -> bytes:
        return b"".join(self.session.reader.stream(content))


@contextmanager
def reaching(
    typed: str | None, vault: Path | None, when: str | None = None, *, past: bool = True
) -> Iterator[Subject]:
    """Symbolic links are followed, so those in `.bvfs/tags` stand for their files."""
    place = locate(typed, vault, follow=True)
    with open_session(place.folder, past=past) as session:
        seq = session.settle()
        if when is not None:
            seq = choose(session.rows, when).seq
        path = paths.canonical(session.rows, place.path, seq, follow=True)
        yield Subject(session, place, seq, path)
