"""Whether two versions have the same bytes."""

from bvfs.content.manifest import Run
from bvfs.content.reader import Reader
from bvfs.model.records import Content


def same_bytes(reader: Reader, one: Content, other: Content) -> bool:
    """Reads only where their manifests differ, and only up to the first byte that does."""
    if one.size != other.size or one.same_bytes(other) or (one.digest and other.digest):
        return one.size == other.size and one.same_bytes(other)
    others = reader.runs(other)
    right = Run(None, 0, 0)
    for left in reader.runs(one):
        while left.length:
            right = right if right.length else next(others)
            length = min(left.length, right.length)
            a, b = left._replace(length=length), right._replace(length=length)
            if a != b and (a.chunk or b.chunk) and bytes(reader.run(a)) != bytes(reader.run(b)):
                return False
            left, right = _after(left, length), _after(right, length)
    return True


def _after(run: Run, skip: int) -> Run:
    return Run(run.chunk, run.offset + skip, run.length - skip)
