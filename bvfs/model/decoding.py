"""From bytes to text, in whichever encoding a person's editor saved them."""

import codecs
import re

from bvfs.model.limits import KIB

_SAMPLE = 32 * KIB
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_LEGACY = ("cp1252", "cp1251", "cp932", "euc_jp", "gb18030", "big5")
_LEAST_CONFIDENCE = 0.02  # One stray byte rules UTF-8 out, and what is left scores about 0.
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*[mK]")
# chardet takes these for signs of binary data: a terminal's codes, and a crash's NULs.
_TERMINAL_CODES = bytes.maketrans(b"\a\b\x1a\x1b", b"    ")
_NUL_RUN = re.compile(rb"(?<=\0)\0{8,}")
_STRAY_BYTES = "bvfs-windows-1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_windows_1252)


def encoding_of(data: bytes) -> str | None:
    """None for what is not text. Only the first 32 KiB count.

    ASCII and Windows-1252 count as UTF-8: `decode` reads all three alike, and also a mix of them.
    """
    sample = _NUL_RUN.sub(b"", data[:_SAMPLE]).translate(_TERMINAL_CODES)
    if sample.isascii() and b"\0" not in sample:  # Control codes may part its fields.
        return "utf-8"
    import chardet  # Slow to import, and most commands read no text.

    guess = chardet.detect(sample, include_encodings=_UNICODE + _LEGACY, compat_names=False)
    encoding = guess["encoding"]
    if encoding and encoding.startswith(("utf-16", "utf-32")):  # Tables of numbers look alike.
        return None if _CONTROL.search(data[:_SAMPLE].decode(encoding, "replace")) else encoding
    is_western = encoding in ("ascii", "utf-8-sig", "cp1252")
    return "utf-8" if is_western or guess["confidence"] < _LEAST_CONFIDENCE else encoding


def decode(data: bytes, encoding: str) -> str:
    """Lines end in LF. In UTF-8, a byte that does not fit is read as Windows-1252."""
    text = data.decode(encoding, _STRAY_BYTES if encoding == "utf-8" else "replace")
    text = _COLOUR_CODE.sub("", text)  # In a saved log, its `m` would join the next word.
    text = text.replace("\0", " ")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def text_of(data: bytes) -> str:
    """For a file that is meant to be text, whatever it looks like."""
    return decode(data, encoding_of(data) or "utf-8")


def saved_value(data: bytes) -> str:
    """What a file of one value holds, whatever mark and line end an editor gave it."""
    return text_of(data).strip()
