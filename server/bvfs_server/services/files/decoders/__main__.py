"""The child. A job is a decoder's name and its arguments, and a result is what that returns."""

import json
from collections.abc import Callable

import msgpack

from bvfs.model.limits import GIB
from bvfs.search.confinement import serve
from bvfs_server.services.files.decoders import Undecodable, pdfs, pictures, texts

_SECONDS = 10
_DECODERS: dict[str, Callable[..., object]] = {
    "picture": pictures.picture,
    "thumbnail": pictures.thumbnail,
    "pdf-sizes": pdfs.sizes,
    "pdf-page": pdfs.page,
    "pdf-thumbnail": pdfs.thumbnail,
    "pdf-text": pdfs.text,
    "code": texts.code,
    "markdown": texts.markdown,
    "table": texts.table,
}


def _reply(job: str, data: bytes) -> tuple[str, bytes]:
    name, *arguments = json.loads(job)
    try:
        return "", msgpack.packb(_DECODERS[name](data, *arguments))
    except Undecodable as error:
        return str(error), b""
    except MemoryError:
        return "It takes too much memory to show", b""
    except Exception:  # Each library fails on bad input in its own ways.
        return "It is damaged, or not what its name says", b""


serve(_reply, _SECONDS, GIB)
