"""Proving that a client's pack holds what its index says."""

from bvfs.content.coding import CLEAR, RAW, ZSTD
from bvfs.content.pack import read_index
from bvfs.model.errors import Damaged
from bvfs.model.ids import PackId
from bvfs.model.limits import CHUNK_BYTES, GIB, MIB
from bvfs.model.records import Location
from bvfs.model.units import format_size
from bvfs_server.errors import Invalid, TooLarge
from bvfs_server.services.server import CODING

INDEX_BYTES = 16 * MIB
UNPACKED_BYTES = 32 * GIB


def claimed_chunks(pack: PackId, data: bytes) -> list[Location]:
    """What the index says, if that is possible and within the limits. It unpacks nothing."""

    def read(offset: int, length: int) -> bytes:
        if length > INDEX_BYTES:
            raise TooLarge("The pack's index", format_size(INDEX_BYTES))
        return data[offset : offset + length]

    try:
        claimed = read_index(pack, len(data), read, CODING)
    except Damaged:
        raise Invalid("The upload is not a whole pack") from None
    end = 0
    for copy in claimed:
        if not _is_plausible(copy) or copy.offset < end:
            raise Invalid("The pack's index names a chunk that cannot be in it")
        if copy.size > CHUNK_BYTES:
            raise TooLarge("A chunk", format_size(CHUNK_BYTES))
        end = copy.offset + copy.length
    if sum(copy.size for copy in claimed) > UNPACKED_BYTES:
        raise TooLarge("What the pack unpacks to", format_size(UNPACKED_BYTES))
    return claimed


def _is_plausible(copy: Location) -> bool:
    return (
        copy.cipher == CLEAR
        and copy.codec in (RAW, ZSTD)
        and 0 < copy.length <= copy.size
        and (copy.codec == ZSTD or copy.length == copy.size)
    )


def verify_chunks(data: bytes, claimed: list[Location]) -> None:
    for copy in claimed:
        try:
            CODING.decode(data[copy.offset : copy.offset + copy.length], copy)
        except Damaged:
            cause = f"The bytes sent as chunk {copy.chunk.hex()} do not have that hash"
            raise Invalid(cause) from None
