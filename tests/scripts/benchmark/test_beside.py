from benchmark.report import Figure
from benchmark.suites.beside import compared


def test_measures_are_paired_by_name_and_none_is_dropped():
    old = [Figure("gone", 1, "s"), Figure("rate", 20, "/s"), Figure("lost", 0, "")]
    new = [Figure("rate", 50, "/s"), Figure("lost", 0, ""), Figure("added", None, "s")]
    rows = compared(*({each.measure: each for each in side} for side in (old, new)))
    assert rows == [
        ("rate", "20 /s", "50 /s", "2.50 x"),
        ("lost", "0 ", "0 ", ""),
        ("added", "", "", ""),
        ("gone", "1 s", "", ""),
    ]
