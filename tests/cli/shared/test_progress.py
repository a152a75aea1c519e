import io
import sys
import time

from bvfs.cli.shared import progress
from bvfs.model.limits import MIB


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown_on(stream, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.progress_bar("Storing") as bar:
        bar.expect(4 * MIB)
        time.sleep(0.15)  # A bar is drawn at most ten times a second.
        bar.advance(MIB)
    return stream.getvalue()


def test_a_bar_shows_on_a_terminal_and_nowhere_else(monkeypatch):
    assert "Storing:  25%" in shown_on(Terminal(), monkeypatch)
    assert shown_on(io.StringIO(), monkeypatch) == ""
