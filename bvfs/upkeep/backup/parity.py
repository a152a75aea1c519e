"""The XOR of several objects, which gives back any one of them from the others."""

from collections.abc import Iterable


class Parity:
    def __init__(self, sizes: Iterable[int] = (), xor: bytes = b"") -> None:
        self.sizes = list(sizes)
        self._xor = int.from_bytes(xor, "little")  # So a shorter object counts as ending in zeros.

    def add(self, data: bytes) -> None:
        self.sizes.append(len(data))
        self._xor ^= int.from_bytes(data, "little")

    def __bytes__(self) -> bytes:
        return self._xor.to_bytes(max(self.sizes, default=0), "little")

    def restore(self, index: int, others: Iterable[bytes]) -> bytes:
        """It gives other bytes if one of the `others` has changed."""
        rest = Parity(self.sizes, bytes(self))
        for data in others:
            rest.add(data)
        return bytes(rest)[: self.sizes[index]]
