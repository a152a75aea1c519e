# ruff: noqa: RUF001
import random
import subprocess

import pytest

from bvfs.model.text import for_one_line, for_reading, for_shell, is_printable, shown

ZWJ, ZWNJ = "\u200d", "\u200c"
WALES = "🏴" + "".join(chr(0xE0000 + ord(letter)) for letter in "gbwls") + "\U000e007f"
HONEST = {
    "macOS": "Screenshot 2025-03-01 at 9.41.07\u202fAM.png",
    "no-break space": "Devis\u00a0: été.pdf",
    "ideographic space": "議事録\u3000三月.docx",
    "family": ZWJ.join("👨👩👧"),
    "skin tone": f"👩\U0001f3fd{ZWJ}💻",
    "rainbow flag": f"🏳\ufe0f{ZWJ}🌈",
    "heart": "❤\ufe0f ☺\ufe0e",
    "keycap": "1\ufe0f\u20e3",
    "flag": WALES,
    "newer than Python": "\U0001fae9 \U0001fa77 \U00031350",
    "newer than Unicode": f"\U0001fc00{ZWJ}\U0001fc01\ufe0f",
    "Persian": f"نامه{ZWNJ}های PDF{ZWNJ}ها می\u064e{ZWNJ}خواهم",
    "Sinhala": f"ශ්{ZWJ}රී",
    "Malayalam": f"അവന്{ZWJ}.txt",
    "Khmer": "ភាសា\u200bខ្មែរ",
    "a name's own glyph": "葛\U000e0100飾",
    "Mongolian": "\u182d\u180b\u1820\u182f\u180e\u1820",
    "Windows in Hebrew": "\u200f\u200fמסמך חדש.txt",
    "private use": "\uf8ff Notes",
}
HIDDEN = [
    *"\x00\x1b\x7f\x85\x9b\u2028\u2029",
    *"\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069",
    *"\u00ad\u034f\u2060\u2062\u3164\ufeff\ufff9\uffff\U000e0041\U000e0fff",
]
OUT_OF_PLACE = [*"\u200b\u200c\u200d\u200e\u200f\u061c\u180e\ufe00\ufe0f\U000e0100\U000e0067"]


def codes(text):
    return "".join(f"\\x{byte:02x}" for byte in text.encode())


@pytest.mark.parametrize("name", HONEST.values(), ids=HONEST)
def test_what_people_write_shows_as_itself(name):
    assert shown(name) == shown(name.encode()) == for_one_line(name.encode()) == name
    assert for_reading(f"{name}\r\n\t{name}") == f"{name}\n\t{name}"
    assert for_shell(f" {name}".encode()) == f"' {name}'"
    assert is_printable(name)


@pytest.mark.parametrize("char", HIDDEN, ids=ascii)
def test_what_can_deceive_or_control_is_escaped_in_any_company(char):
    for side in ("", "a", "ه", "👩", "葛", "ក", "🏴"):
        text, safe = side + char + side, side + codes(char) + side
        assert shown(text) == for_reading(text) == for_one_line(text.encode()) == safe


@pytest.mark.parametrize("char", OUT_OF_PLACE, ids=ascii)
def test_an_unseen_character_is_escaped_where_it_has_no_job(char):
    for side in ("", "a", "1", "я", " ", "="):
        assert shown(side + char + side) == side + codes(char) + side


def test_no_message_hides_behind_an_honest_character():
    for name in HONEST.values():
        for char in OUT_OF_PLACE:
            assert shown(name + char * 50).count(char) <= name.count(char) + 4
    assert "\U000e0067" not in shown(WALES[:-1] + WALES[1:])
    assert not is_printable("a\u202eb") and not is_printable("a\nb") and not is_printable("\udcff")


def test_different_names_show_differently_and_a_shell_reads_them_back():
    chance = random.Random(20)
    parts = [each.encode() for each in (*HONEST.values(), *HIDDEN[1:], *OUT_OF_PLACE)]
    parts += [b"\xff", b"\\xff", b"\\", b"\n", b"\\n", b"'", b"\xe2\x80", b"$a"]
    names = list({b"".join(chance.choices(parts, k=3)) for _ in range(2000)})
    assert len({shown(name) for name in names}) == len(names)
    script = "printf '%s\\0' " + " ".join(map(for_shell, names))
    printed = subprocess.run(["bash"], input=script.encode(), capture_output=True, check=True)
    assert printed.stdout.split(b"\0")[:-1] == names
