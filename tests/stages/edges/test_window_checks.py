"""The judgement of days without rows and of late entry, on plain counts."""

from collections import Counter
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from bipartite_spark.stages.edges.calendars import Calendar
from bipartite_spark.stages.edges.window_checks import empty_window, late_entry

START = datetime(2026, 3, 2, tzinfo=timezone.utc)
END = START + timedelta(28)
WEEKDAYS = [day for day in range(28) if day % 7 < 5]


def rows_on(days, each=100):
    return {1 << day: each for day in days}


def judged(days, window=(START, END)):
    return empty_window("outcomes.window", Calendar.of(window), days, "fail")


@pytest.mark.parametrize(
    ("days", "verdict", "empty", "words"),
    [
        (rows_on(range(15)), "fail", 13, "from 2026-03-17 until 2026-03-30: 46% of its 28 days"),
        (rows_on(range(7, 28)), "fail", 7, "the days with rows: 2026-03-09 until 2026-03-30"),
        (rows_on(range(7, 21)), "fail", 14, "from 2026-03-02 until 2026-03-09 and from 2026-03-23 until"),
        (rows_on(range(15)) | {1 << 27: 2}, "fail", 13, "from 2026-03-17 until 2026-03-30"),
        ({2**15 - 1: 2000}, "fail", 13, "from 2026-03-17"),
        (rows_on(WEEKDAYS[:15]), "fail", 9, "from 2026-03-21"),
        (rows_on(range(27)), "warn", 1, "from 2026-03-29"),
        (rows_on({*range(28)} - {*range(10, 15)}), "warn", 5, "from 2026-03-12 until 2026-03-17"),
    ],
    ids=["stale", "late", "both ends", "stray rows", "daily rows", "weekends too", "one day", "in the middle"],
)
def test_empty_days_are_measured(days, verdict, empty, words):
    [check] = judged(days)
    assert (check["verdict"], check["value"]) == (verdict, pytest.approx(empty / 28))
    assert words in check["message"]


@pytest.mark.parametrize(
    ("days", "window"),
    [
        (rows_on(WEEKDAYS), (START, END)),
        (rows_on(WEEKDAYS[:10]), (START, START + timedelta(14))),
        (rows_on(range(0, 28, 7)), (START, END)),
        (rows_on([0, 15, 30]), (START, START + timedelta(92))),
        (rows_on(range(15)), (START, None)),
        (rows_on(range(30, 52)), (None, END)),
        (rows_on(range(28)), (START, END + timedelta(hours=9))),
    ],
    ids=["weekends", "two weekends", "weekly", "monthly", "open end", "open start", "part of a day"],
)
def test_a_rhythm_or_an_open_end_is_no_gap(days, window):
    assert judged(days, window) == []


def test_an_open_start_lies_where_the_rows_begin():
    [check] = judged(rows_on(range(24, 38)), (None, END))
    assert "from 2026-03-16 until 2026-03-30: 50% of the last 28 days" in check["message"]


@pytest.mark.parametrize("rows", [10, 50, 200, 1000])
def test_thin_logs_seldom_fire_by_chance(rows):
    random = np.random.default_rng(0)
    fired = [bool(judged(Counter((1 << random.integers(0, 28, rows)).tolist()))) for _ in range(300)]
    assert np.mean(fired) <= 0.03


@pytest.mark.parametrize(
    ("entries", "window", "verdict", "lost"),
    [
        (rows_on(range(28)), (START, END), "fail", 13.5 / 28),
        (rows_on(range(14)), (START, None), "fail", 6.5 / 28),
        ({1: 90, 1 << 7: 10}, (START, END), "warn", 0.1 * 7 / 28),
        ({2**28 - 1: 100}, (START, END), None, 0),
    ],
    ids=["spread", "open end", "a few", "a row each day"],
)
def test_late_entry_is_the_share_of_time_outside_the_test(entries, window, verdict, lost):
    checks = late_entry(Calendar.of(window), entries, rows_on(range(28)))
    assert [(check["verdict"], check["value"]) for check in checks] == (
        [(verdict, pytest.approx(lost))] if lost else []
    )
