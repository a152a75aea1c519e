from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.expiry import NEVER, parse_lifetime
from bvfs.model.units import DAY, HOUR, SECOND

NOW = int(datetime(2031, 3, 29, 12, tzinfo=UTC).timestamp()) * SECOND
BERLIN = ZoneInfo("Europe/Berlin")  # Its summer time begins on the 30th.


@pytest.mark.parametrize(
    ("text", "lifetime"),
    [
        (" Never ", NEVER),
        ("7 days", 7 * DAY),
        ("2031-03-29", 11 * HOUR - SECOND),
        ("2031-03-30", 34 * HOUR - SECOND),
        ("2031-03-29 14:00", HOUR),
        ("2031-03-29T14:00Z", 2 * HOUR),
        ("9999-12-31", NEVER),
    ],
)
def test_an_age_a_date_or_never(text, lifetime):
    assert parse_lifetime(text, BERLIN, NOW) == lifetime


@pytest.mark.parametrize(
    "text", ["", "0", "soon", "03/04/2032", "2031-02-30", "2031-03-28", "0001-01-01", "3 days ago"]
)
def test_what_is_unclear_or_has_passed_is_refused(text):
    with pytest.raises(BvfsError, match="Write it like"):
        parse_lifetime(text, BERLIN, NOW)
