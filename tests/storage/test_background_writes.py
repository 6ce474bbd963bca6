from threading import Event

import pytest

from bipartite_spark.storage.background import Writes


def test_other_tables_go_ahead_but_the_same_table_and_the_record_wait():
    writes, done, released = Writes(), [], Event()
    writes.start("units", lambda: (released.wait(60), done.append("units")))
    writes.start("units", lambda: done.append("units again"))
    writes.start("gps", lambda: (done.append("gps"), released.set()))
    writes.start("runs", lambda: done.append("runs"), after_all=True)
    writes.finish()
    assert done == ["gps", "units", "units again", "runs"]


def test_no_record_follows_a_write_that_failed():
    writes, done = Writes(), []
    writes.start("units", lambda: 1 / 0)
    writes.start("units", lambda: done.append("units again"))
    writes.start("runs", lambda: done.append("runs"), after_all=True)
    with pytest.raises(ZeroDivisionError):
        writes.finish()
    assert not done
