import time
from contextlib import contextmanager
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY, MINUTE, SECOND, format_time
from bvfs.model.when import AtSeq, AtTime, parse_when

ZONES = [
    "UTC",
    "Europe/Berlin",
    "America/New_York",
    "Asia/Kathmandu",
    "Australia/Lord_Howe",  # Summer time is half an hour.
    "America/Sao_Paulo",  # The clocks changed at midnight.
    "America/Havana",  # The hour after midnight repeats.
    "America/Scoresbysund",
    "Pacific/Apia",  # It skipped 30 December 2011.
]


@contextmanager
def zone(name):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", name)
            time.tzset()
            yield
    finally:
        time.tzset()


@pytest.fixture
def berlin():
    with zone("Europe/Berlin"):
        yield


def ns(utc):
    return int(datetime.fromisoformat(utc + "Z").timestamp()) * SECOND


def end_of(utc):
    return AtTime(ns(utc) + SECOND - 1)


NOW = ns("2024-04-01T10:00:00") + 5  # Noon in Berlin, the day after summer time began.


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("@0", AtSeq(0)),
        ("@42", AtSeq(42)),
        ("now", AtTime(NOW)),
        ("today", AtTime(NOW)),
        ("2024-04-01", AtTime(NOW)),
        ("10m", AtTime(NOW - 10 * MINUTE)),
        (" 3  days ago ", AtTime(NOW - 3 * DAY)),
        ("yesterday", end_of("2024-03-31T21:59:59")),
        ("yesterday 01:30", end_of("2024-03-31T00:30:00")),
        ("yesterday 14:30", end_of("2024-03-31T12:30:00")),
        ("today at 9:05", end_of("2024-04-01T07:05:00")),
        ("09:05:07", end_of("2024-04-01T07:05:07")),
        ("2024-01-15", end_of("2024-01-15T22:59:59")),
        ("2024/01/15", end_of("2024-01-15T22:59:59")),
        ("20240115", end_of("2024-01-15T22:59:59")),
        ("2024-01-15 14:30", end_of("2024-01-15T13:30:00")),
        ("2024-01-15T14:30:05", end_of("2024-01-15T13:30:05")),
        ("2024-01-15T14:30:05Z", end_of("2024-01-15T14:30:05")),
        ("20240115T143005Z", end_of("2024-01-15T14:30:05")),
        ("2024-01-15 14:30 UTC", end_of("2024-01-15T14:30:00")),
        ("2024-01-15T14:30-05", end_of("2024-01-15T19:30:00")),
        ("2024-01-15 14:30:05 +0545", end_of("2024-01-15T08:45:05")),
        ("2023-10-29T02:30+02:00", end_of("2023-10-29T00:30:00")),
        ("2024-01-15T14:30:05.25Z", AtTime(ns("2024-01-15T14:30:05") + 259_999_999)),
        ("2024-01-15T14:30:05,000000007+00:00", AtTime(ns("2024-01-15T14:30:05") + 7)),
        ("2030-01-01T00:00Z", end_of("2030-01-01T00:00:00")),
    ],
)
def test_every_spelling_works_in_any_letter_case(berlin, text, moment):
    for spelling in (text, text.upper(), text.lower()):
        assert parse_when(spelling, NOW) == moment


def test_yesterday_is_counted_from_the_local_date():
    with zone("Pacific/Honolulu"):
        assert parse_when("yesterday", ns("2024-04-01T05:00:00")) == end_of("2024-03-31T09:59:59")


@pytest.mark.parametrize(
    "text",
    ["", "nightly", "v1.2.3", "1.2.3", "42", "@home", "3rd", "daily-2024-01-15", "2024-01-15-pre"],
)
def test_other_text_may_be_a_snapshot(text):
    assert parse_when(text, NOW) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2023-02-29", "not a real date or time: day"),
        ("2024-13-01", "not a real date or time: month"),
        ("yesterday 25:00", "not a real date or time: hour"),
        ("2024-01-15T14:30+99:00", "not a real date or time"),
        ("2024-03-31 02:30", "the clocks jumped over it"),
        ("yesterday 02:30", "the clocks jumped over it"),
        ("2023-10-29 02:30", r"twice.*2023-10-29T02:30:00\+02:00 or 2023-10-29T02:30:00\+01:00"),
        ("01/02/2024", "ambiguous"),
        ("1.2.2024 14:30", "ambiguous"),
        ("01/02/24", "ambiguous"),
        ("@" + "9" * 5000, "too large"),
        ("9999 years ago", "too large"),
    ],
)
def test_a_moment_that_is_impossible_or_ambiguous_is_refused(berlin, text, cause):
    with pytest.raises(BvfsError, match=cause):
        parse_when(text, NOW)


@pytest.mark.parametrize("name", ZONES)
def test_a_day_alone_means_its_last_nanosecond(name):
    def local_date(ns):
        return datetime.fromtimestamp(ns // SECOND, ZoneInfo(name)).date()

    with zone(name):
        for day in (date(year, 1, 1) + timedelta(n) for year in (2011, 2024) for n in range(365)):
            end = parse_when(day.isoformat(), 0).ns
            assert local_date(end) <= day < local_date(end + 1) <= local_date(end + 30 * MINUTE)


@given(st.sampled_from(ZONES), st.integers(-(2**62), 2**63))
def test_a_printed_time_includes_the_change_that_it_was_printed_for(name, changed):
    with zone(name):
        assert parse_when(format_time(changed), 2**64) == AtTime(
            changed // SECOND * SECOND + SECOND - 1
        )


def test_times_are_printed_in_the_local_zone(berlin):
    assert format_time(NOW) == "2024-04-01T12:00:00+02:00"
    assert format_time(-1) == "1970-01-01T00:59:59+01:00"


NEAR_MISSES = st.from_regex(
    r"([0-9]{4}-[0-9]{1,2}-[0-9]{1,2}|9999-12-31|0001-01-01|yesterday|@[0-9]+)"
    r"([T ][0-2][0-9]:[0-6][0-9](:[0-6][0-9](\.[0-9]+)?)?(Z|[+-][0-9:]{2,8})?)?",
    fullmatch=True,
)


@given(st.sampled_from(ZONES), st.text() | NEAR_MISSES)
def test_any_text_gives_a_moment_or_none_or_a_printable_error(name, text):
    with zone(name):
        try:
            assert isinstance(parse_when(text, NOW), AtSeq | AtTime | None)
        except BvfsError as error:
            assert str(error).isprintable()
