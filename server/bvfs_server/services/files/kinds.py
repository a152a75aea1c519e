"""What sort of file a name promises. It chooses an icon and a preview, and is never trusted."""

import os
from enum import StrEnum
from functools import cache

from pygments.lexers import get_all_lexers

from bvfs.model.text import as_text
from bvfs.namespace import paths


class FileKind(StrEnum):
    PICTURE = "picture"
    DRAWING = "drawing"  # SVG, which is both a picture and text.
    PDF = "pdf"
    AUDIO = "audio"
    VIDEO = "video"
    MARKDOWN = "markdown"
    TABLE = "table"
    CODE = "code"
    TEXT = "text"
    PACKED = "packed"  # Archives, programs and office documents.
    UNKNOWN = "unknown"

    @property
    def may_be_text(self) -> bool:
        """Whether it makes sense to offer its changes, line by line."""
        return self not in (self.PICTURE, self.PDF, self.AUDIO, self.VIDEO, self.PACKED)


# A browser plays these, and runs none of them.
PLAYED_TYPES = {
    "aac": "audio/aac",
    "flac": "audio/flac",
    "m4a": "audio/mp4",
    "m4b": "audio/mp4",
    "mp3": "audio/mpeg",
    "oga": "audio/ogg",
    "ogg": "audio/ogg",
    "opus": "audio/ogg",
    "wav": "audio/wav",
    "weba": "audio/webm",
    "m4v": "video/mp4",
    "mkv": "video/webm",
    "mov": "video/mp4",
    "mp4": "video/mp4",
    "ogv": "video/ogg",
    "webm": "video/webm",
}
_ENDINGS = {
    FileKind.PICTURE: "apng avif bmp gif heic heif ico jfif jpeg jpg png tif tiff webp",
    FileKind.DRAWING: "svg",
    FileKind.PDF: "pdf",
    FileKind.AUDIO: "aif aiff wma",
    FileKind.VIDEO: "avi flv mpeg mpg wmv",
    FileKind.MARKDOWN: "markdown md",
    FileKind.TABLE: "csv tsv",
    FileKind.TEXT: "eml log srt text txt vtt",
    FileKind.PACKED: (
        "7z bz2 cr2 db dll dmg dng doc docx epub exe gz iso jar nef npy numbers odp ods odt "
        "otf pages parquet ppt pptx psd rar safetensors so sqlite tar tgz ttf whl woff2 xls xlsx "
        "xz zip zst"
    ),
}
_KINDS = {ending: kind for kind, endings in _ENDINGS.items() for ending in endings.split()} | {
    ending: FileKind(played.partition("/")[0]) for ending, played in PLAYED_TYPES.items()
}


def kind_of(path: bytes) -> FileKind:
    if kind := _KINDS.get(ending := ending_of(path)):
        return kind
    is_code = {f"*.{ending}", as_text(paths.split(path)[1])} & _code_names()
    return FileKind.CODE if is_code else FileKind.UNKNOWN


def ending_of(path: bytes) -> str:
    return as_text(os.path.splitext(path)[1][1:]).lower()


@cache
def _code_names() -> set[str]:
    return {name for _, _, names, _ in get_all_lexers(plugins=False) for name in names}
