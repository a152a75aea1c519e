import pytest

from bvfs.model.decoding import encoding_of, saved_value, text_of
from tests.mounts import noise

LINES = {
    "cp1252": "Crème brûlée à 5 € — “très” bon\n",
    "cp1251": "Привет, как дела сегодня? Встреча будет в пятницу.\n",
    "cp932": "来週の会議は東京で開かれます。資料を準備してください。\n",
    "euc_jp": "来週の会議は東京で開かれます。資料を準備してください。\n",
    "gb18030": "我们下周在北京开会讨论明年的预算和新的产品计划。\n",
    "big5": "我們下週在台北開會討論明年的預算和新的產品計畫。\n",
}


@pytest.mark.parametrize("encoding", LINES)
def test_a_long_text_is_read_wherever_the_sample_ends(encoding):
    for indent in range(4):
        text = " " * indent + LINES[encoding] * 1000
        for each in (encoding, "utf-8", "utf-8-sig", "utf-16", "utf-32"):
            assert text_of(text.encode(each)) == text


@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
@pytest.mark.parametrize("times", [1, 30])
def test_a_line_from_windows_does_not_spoil_the_utf8_around_it(line, times):
    around = line * times
    assert text_of(b"caf\xe9 x\n".join([around.encode()] * 2)) == f"{around}café x\n{around}"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_letters_after_a_long_start_in_ascii_are_read(encoding):
    text = "plain words\n" * 5000 + LINES["cp1252"]
    assert text_of(text.encode(encoding)) == text


@pytest.mark.parametrize(
    "log",
    [
        b"\x1b[32mINFO\x1b[0m started\n" * 99,
        b"INFO started\n" * 9 + bytes(4096) + b"INFO started\n",
        b"INFO started\n" * 9 + bytes(50_000),
    ],
    ids=["colours", "a crash", "a crash at the end"],
)
def test_a_log_is_text(log):
    assert encoding_of(log) == "utf-8"


@pytest.mark.parametrize("code", [chr(code) for code in range(1, 32)], ids=ord)
def test_ascii_with_any_control_code_is_text(code):
    assert encoding_of(f"hay\nneedle {code}[2J\n".encode()) == "utf-8"


@pytest.mark.parametrize("encoding", LINES)
@pytest.mark.parametrize("codes", ["\x1b[2J", "\x1b[?25l\x1b[1A", "\x1b]0;title\a", "N\bN", "\x1a"])
def test_a_terminal_recording_is_read_in_any_encoding(codes, encoding):
    text = (codes + LINES[encoding]) * 20
    for each in (encoding, "utf-8", "utf-16"):
        assert text_of(text.encode(each)) == text


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_table_of_numbers_is_not_wide_text(encoding):
    assert encoding_of(("\0\1\2\3" + "a few words " * 50).encode(encoding)) is None


def test_noise_is_not_text():
    assert {encoding_of(noise(seed, 2000)) for seed in range(50)} == {None}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("value", ["", "8080", "bvfs_a-B_9", "file:///home/zoë/store"])
def test_a_saved_value_loses_its_mark_and_line_end(value, encoding):
    assert saved_value(f"{value}\r\n".encode(encoding)) == value
