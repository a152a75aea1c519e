import random
from contextlib import closing
from itertools import permutations

import apsw
import pytest

from bvfs.catalog import invariants
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import clocks
from bvfs.model.ids import ROOT
from bvfs.model.operations import SetAttrs
from bvfs.model.units import DAY, HOUR, MINUTE, SECOND, format_time
from bvfs.namespace.history import moments
from bvfs.namespace.history.change_times import Timeline
from tests.clocks import Diary

JUMPS = [365 * DAY, -365 * DAY, 3 * HOUR, -3 * HOUR]


@pytest.fixture
def diary(tmp_path, monkeypatch):
    with closing(Diary(tmp_path, monkeypatch)) as made:
        yield made


def resolve(diary, time):
    return moments.resolve(diary.rows, format_time(time, exact=True), diary.shown()).seq


def work(diary, changes, pause=10 * MINUTE):
    made = {}
    for _ in range(changes):
        diary.true += pause
        made[diary.touch()] = diary.true
    diary.true += MINUTE
    return made


def assert_dated(diary, made):
    timeline = Timeline(diary.rows)
    for seq, time in made.items():
        assert resolve(diary, time + SECOND) == seq
        assert timeline.dated(diary.rows.change(seq)).time == time
    assert moments.resolve(diary.rows, "now", diary.shown()).seq == diary.rows.head()
    assert list(invariants.contradictions(diary.rows)) == []


@pytest.mark.parametrize("error", JUMPS)
@pytest.mark.parametrize("meanwhile", [1, 40])
def test_after_a_jump_and_its_correction_every_change_has_its_true_time(diary, error, meanwhile):
    made = {}
    for _ in range(2):
        made |= work(diary, 3)
        diary.error = error
        made |= work(diary, meanwhile)
        diary.error = 0
        assert_dated(diary, made)
        made |= work(diary, 3)
        assert_dated(diary, made)
    diary.true += 800 * DAY
    assert_dated(diary, made | work(diary, 3))


@pytest.mark.parametrize("errors", [*permutations(JUMPS, 2), JUMPS, [DAY, 2 * DAY, DAY]])
def test_a_clock_that_is_set_wrongly_on_its_way_back_misdates_nothing(diary, errors):
    made = {}
    for _ in range(2):
        made |= work(diary, 3)
        for diary.error in errors:
            made |= work(diary, 3)
        diary.error = 0
        assert_dated(diary, made)
        made |= work(diary, 3)
        assert_dated(diary, made)


@pytest.mark.parametrize("error", JUMPS)
def test_a_boot_with_a_wrong_clock_misdates_no_other_change(diary, error):
    before = work(diary, 30)
    diary.switch_off(MINUTE)
    diary.error = error
    wrong = work(diary, 2)
    diary.switch_off(MINUTE)
    diary.error = 0
    assert_dated(diary, before | (after := work(diary, 30)))
    for seq in wrong:
        assert max(before.values()) < Timeline(diary.rows).time_of(seq) <= min(after.values())


def test_while_the_clock_is_behind_the_times_in_the_log_still_resolve(diary):
    made = work(diary, 5)
    diary.error = -3650 * DAY
    assert_dated(diary, made)
    later = work(diary, 2)
    assert_dated(diary, made)
    assert moments.resolve(diary.rows, "5m", diary.shown()).seq == min(later)


def test_an_operation_that_is_dated_ahead_does_not_date_the_journal(diary):
    seq = diary.apply([SetAttrs(diary.true + DAY, ROOT)])
    assert diary.rows.change(seq).time == diary.true


def as_in_format_1(diary):
    diary.catalog.close()
    with closing(apsw.Connection(str(diary.catalog.path))) as database:
        database.execute(
            """UPDATE change SET time = (SELECT max(time) FROM change c WHERE c.seq <= change.seq);
            DELETE FROM setback; DELETE FROM reading"""
        )
        return database.execute("SELECT max(time) FROM change").fetchall()[0][0]


@pytest.mark.parametrize("migrated", [True, False], ids=["vault", "server"])
def test_times_that_format_1_held_up_are_found_again(diary, migrated):
    made = work(diary, 5)
    diary.error = 365 * DAY
    work(diary, 2)
    diary.error = 0
    made |= work(diary, 20)
    held = as_in_format_1(diary)
    if migrated:
        with closing(apsw.Connection(str(diary.catalog.path))) as database:
            clocks.find_setbacks_in_format_1(database)
    diary.catalog = Catalog(diary.catalog.path, b"device")
    diary.rows = diary.catalog.tx
    assert clocks.time_in_format_1(diary.rows, diary.rows.head()) == held
    assert_dated(diary, made)
    assert_dated(diary, made | work(diary, 3))


def test_times_are_in_order_whatever_the_clock_does(diary):
    chance = random.Random(13)
    for _ in range(60):
        diary.error = chance.choice([0, 0, 5 * MINUTE, -30 * SECOND, *JUMPS])
        if chance.random() < 0.3:
            diary.switch_off(chance.randrange(2 * DAY))
        work(diary, chance.randrange(3), chance.randrange(HOUR))
        timeline = Timeline(diary.rows)
        times = [timeline.time_of(seq) for seq in range(1, diary.rows.head() + 1)]
        assert times == sorted(times) and times[-1] <= diary.shown() + MINUTE
