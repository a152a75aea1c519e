"""The chunks that versions need."""

from collections.abc import Iterator

from bvfs.content.manifest import Manifests, Page
from bvfs.model.ids import ChunkId


def chunks_of(manifests: Manifests, page: Page, seen: set[bytes]) -> Iterator[ChunkId]:
    """The chunks below a page that are not in `seen`. Chunks and pages are added as they are met.

    Versions of a large file share nearly all their pages, so this costs what they differ by.
    """
    for name, _, _ in page.runs:
        if name is None or name in seen:
            continue
        seen.add(name)
        if page.level:
            yield from chunks_of(manifests, manifests.page(name), seen)
        else:
            yield name


def runs_of(
    manifests: Manifests, page: Page, seen: set[bytes]
) -> Iterator[tuple[ChunkId, int, int]]:
    """The runs below a page, but for holes and the pages in `seen`, which are added as met."""
    for name, offset, length in page.runs:
        if name and not page.level:
            yield name, offset, length
        elif name and name not in seen:
            seen.add(name)
            yield from runs_of(manifests, manifests.page(name), seen)
