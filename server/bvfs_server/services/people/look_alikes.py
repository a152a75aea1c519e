"""Addresses that a reader would take for one another."""

import unicodedata

import regex
from disarm import skeleton_key

_HIDDEN_DOT = regex.compile(r"(?<=\p{Soft_Dotted})\N{COMBINING DOT ABOVE}")


def look_of(email: str) -> str:
    """Equal for addresses that look alike. It may change with the library, so never store it."""
    # Accents are taken off their letters and kept, so that they count alike in every alphabet.
    apart = _HIDDEN_DOT.sub("", unicodedata.normalize("NFKD", email))
    return "".join(each if each.isascii() else skeleton_key(each) for each in apart)
