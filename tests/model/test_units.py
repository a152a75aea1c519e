from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvfs.model.errors import BvfsError
from bvfs.model.units import LARGEST, SECOND, format_size, format_time, parse_age, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("0", 0),
        ("4096", 4096),
        ("12 B", 12),
        ("1k", 1024),
        ("1kB", 1000),
        ("512M", 512 << 20),
        ("512Mi", 512 << 20),
        ("10GiB", 10 << 30),
        ("1.5 GB", 1_500_000_000),
        ("4.35 GB", 4_350_000_000),
        (" .5T ", 1 << 39),
    ],
)
def test_sizes_are_read_in_any_letter_case(text, size):
    assert parse_size(text) == parse_size(text.upper()) == parse_size(text.lower()) == size


@pytest.mark.parametrize("text", ["", "M", "-1M", "1,5G", "1e3", "5 X", "nan", "1iB", "9" * 5000])
def test_a_bad_size_is_refused_with_an_example(text):
    with pytest.raises(BvfsError, match=r"is not a size.*512M"):
        parse_size(text)


@pytest.mark.parametrize(
    ("size", "text"),
    [(0, "0 B"), (1023, "1023 B"), (1536, "1.5 KiB"), (2**20 - 1, "1.0 MiB"), (-2048, "-2.0 KiB")],
)
def test_sizes_are_printed_in_the_largest_unit_that_fits(size, text):
    assert format_size(size) == text


@given(st.integers(0, 2**62))
def test_a_printed_size_reads_back_nearly_the_same(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.051)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("0", 0),
        ("0s", 0),
        ("10m", 600),
        ("1.5h", 5400),
        ("1h30m", 5400),
        ("1 hour 30 min", 5400),
        ("3 days", 3 * 86400),
        ("3 days ago", 3 * 86400),
        ("2w", 14 * 86400),
        ("6mo", 180 * 86400),
        ("1y", 365 * 86400),
    ],
)
def test_ages_are_read_in_any_letter_case(text, seconds):
    assert parse_age(text) == parse_age(text.upper()) == seconds * SECOND


@pytest.mark.parametrize("text", ["", "30", "-1d", "d", "1h30", "3 fortnights", "1d" * 5000 + "!"])
def test_a_bad_age_is_refused_with_an_example(text):
    with pytest.raises(BvfsError, match=r"is not an age.*10m"):
        parse_age(text)


@pytest.mark.parametrize(("parse", "text"), [(parse_size, "8E"), (parse_age, "300y")])
def test_what_the_catalog_cannot_hold_is_refused(parse, text):
    with pytest.raises(BvfsError, match="too large"):
        parse(text)


@given(st.text() | st.text("0123456789. kmgeibdhy"), st.sampled_from([parse_size, parse_age]))
def test_any_text_gives_a_number_in_range_or_a_clear_error(text, parse):
    with suppress(BvfsError):
        assert 0 <= parse(text) <= LARGEST


@given(st.integers(-(2**63) * SECOND, 2**63 * SECOND))
def test_every_time_that_the_kernel_holds_can_be_printed(ns):
    assert format_time(ns)[:4].isdigit()
