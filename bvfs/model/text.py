"""Users' names as text that is safe to print."""

import shlex

_NAMED = {"\n": "\\n", "\r": "\\r", "\t": "\\t", "\\": "\\\\"}


def as_text(name: bytes) -> str:
    """Decode without loss: a byte that is not UTF-8 becomes U+DC80 to U+DCFF."""
    return name.decode("utf-8", "surrogateescape")


def shown(name: bytes | str) -> str:
    """One line with no control code in it. Different names never look the same."""
    text = as_text(name) if isinstance(name, bytes) else name
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_escaped, text))


def for_reading(text: str) -> str:
    """Text of many lines, with no other control code in it than line ends and tabs."""
    lines = text.replace("\r\n", "\n")
    return "".join(char if char in "\n\t\\" else _escaped(char) for char in lines)


def for_one_line(line: bytes) -> str:
    """A line of a file, with no other control code in it than tabs."""
    return "".join(char if char in "\t\\" else _escaped(char) for char in as_text(line))


def for_shell(name: bytes) -> str:
    """One word that a shell reads as these bytes, with no control code in it."""
    if as_text(name).isprintable():
        return shlex.quote(as_text(name))
    return "$'" + shown(name).replace("'", r"\'") + "'"


def _escaped(char: str) -> str:
    if char in _NAMED:
        return _NAMED[char]
    if char.isprintable():
        return char
    return "".join(f"\\x{byte:02x}" for byte in char.encode("utf-8", "surrogateescape"))
