import io

import pytest

from bvfs.cli.shared.output import ask_password
from bvfs.model.errors import BvfsError


def piped(monkeypatch, encoding):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(" Päss \r\nx".encode(encoding))))
    return ask_password()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_password_is_the_first_line_with_no_mark(monkeypatch, encoding):
    assert piped(monkeypatch, encoding) == " Päss "


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_passwords_encoding_is_never_guessed(monkeypatch, encoding):
    with pytest.raises(BvfsError, match="not UTF-8"):
        piped(monkeypatch, encoding)
