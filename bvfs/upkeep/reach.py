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
