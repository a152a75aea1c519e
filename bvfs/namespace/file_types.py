"""What a node's path says about it: its MIME type, its type and its slug. None is stored."""

import mimetypes
import os
import re
import stat
import unicodedata
from functools import cache

from blake3 import blake3

from bvfs.model.records import Node
from bvfs.model.text import as_text
from bvfs.namespace import paths

CHATS = b"chats"
MARKDOWN = "text/markdown"
DOCUMENT, FOLDER, CHAT, CANVAS, WHITEBOARD = "document", "folder", "chat", "canvas", "whiteboard"

_DRAWINGS = {
    ".canvas": CANVAS,
    ".whiteboard": WHITEBOARD,
    ".excalidraw": WHITEBOARD,
    ".tldr": WHITEBOARD,
}
_OTHER_TYPES = {
    stat.S_IFDIR: FOLDER,
    stat.S_IFLNK: "symlink",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}
TYPES = (DOCUMENT, CHAT, CANVAS, WHITEBOARD, *_OTHER_TYPES.values())

_OFFICE = "application/vnd.openxmlformats-officedocument"
# What Python lacks, or names differently from one release to the next.
_MORE_MIME_TYPES = {
    **dict.fromkeys(_DRAWINGS, "application/json"),
    **dict.fromkeys((".md", ".markdown"), MARKDOWN),
    **dict.fromkeys((".yaml", ".yml"), "application/yaml"),
    **dict.fromkeys((".js", ".mjs"), "text/javascript"),
    **dict.fromkeys((".gz", ".tgz"), "application/gzip"),
    ".toml": "application/toml",
    ".log": "text/plain",
    ".webp": "image/webp",
    ".docx": f"{_OFFICE}.wordprocessingml.document",
    ".xlsx": f"{_OFFICE}.spreadsheetml.sheet",
    ".pptx": f"{_OFFICE}.presentationml.presentation",
}


@cache
def _mime_types() -> dict[str, str]:
    """Not the machine's own table, so that every device gives the same answer."""
    return mimetypes.MimeTypes().types_map[True] | _MORE_MIME_TYPES


def mime_type(path: bytes) -> str:
    return _mime_types().get(_extension(path), "application/octet-stream")


def type_of(path: bytes, node: Node) -> str:
    if not node.is_file:
        return _OTHER_TYPES[stat.S_IFMT(node.mode)]
    if path.endswith(b".md") and paths.parts(path)[-2:-1] == [CHATS]:
        return CHAT
    return drawing_type(path) or DOCUMENT


def drawing_type(path: bytes) -> str | None:
    """The type of a file that must hold JSON."""
    return _DRAWINGS.get(_extension(path))


def slug(name: bytes) -> str:
    """A plain name is its own slug. Any other gets `--` and a hash, which no plain name has.

    So slugs differ within a folder, and none changes when its neighbours do.
    """
    text = as_text(name)
    if re.fullmatch(r"[a-z0-9._-]*", text) and "--" not in text:
        return text
    letters = unicodedata.normalize("NFKD", text.casefold())
    plain = "".join(char for char in letters if not unicodedata.combining(char))
    stem, extension = (re.sub(r"[^a-z0-9._]+", "-", part) for part in os.path.splitext(plain))
    return f"{stem.strip('-') or 'file'}--{blake3(name).hexdigest(6)}{extension.rstrip('-.')}"


def _extension(path: bytes) -> str:
    return as_text(os.path.splitext(path)[1]).lower()
