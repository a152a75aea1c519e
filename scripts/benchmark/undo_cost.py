"""What an undo costs, by the size of its activity and by the size of the vault."""

from collections.abc import Iterator

from benchmark.disk import work_folder
from benchmark.processes import progress
from benchmark.report import Figure
from benchmark.scale.filling import Filler, fill, many_files
from benchmark.vault import Vault
from bvfs.model.activities import begin, spelled
from bvfs.model.ids import NodeId

_SIZES = 10, 1000, 10_000


def figures(changes: int) -> Iterator[Figure]:
    for later in 0, changes:
        yield from _after(later, [size for size in _SIZES if size <= changes])


def _after(later: int, sizes: list[int]) -> Iterator[Figure]:
    """Each activity changes files that were there, and then all the other work is done."""
    edits = {size: begin("benchmark", "sed") for size in sizes}

    async def shape(filler: Filler, top: NodeId, others: int) -> None:
        for size, edit in edits.items():
            await filler.switch_to(begin("benchmark", "tar"))
            folder = await filler.folder(top, b"edited-%d" % size)
            nodes = [await filler.file(folder, b"file-%d" % each) for each in range(size)]
            await filler.switch_to(edit)
            for node in nodes:
                await filler.save(node, 1)
        await filler.switch_to(begin("benchmark", "tar"))
        await many_files(filler, top, others)

    with work_folder() as work:
        vault = Vault(work, (), {})
        progress(f"Making activities to undo, and {later:,} later changes")
        fill(vault.path, shape, later)
        for size, edit in edits.items():
            taken = vault.bvfs("undo", spelled(edit.id), "--vault", vault.path).seconds
            yield Figure(f"`undo` of {size:,} files, after {later:,} other changes", taken, "s")
