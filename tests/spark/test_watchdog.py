"""A stalled engine is interrupted, and one that merely waits or spills is not."""

import threading
from types import SimpleNamespace

import pytest

from bipartite_spark.spark import watchdog


@pytest.mark.parametrize(
    ("cpu_in_a_look", "spilled_in_a_look", "spilled", "stalls"),
    [(0.0, 0, 100, True), (1.0, 0, 100, False), (0.0, 1, 100, False), (0.0, 0, 0, False)],
    ids=["stalled", "computing", "spilling to a slow disk", "waiting for a lock"],
)
def test_only_an_idle_engine_with_spill_files_is_interrupted(
    tmp_path, monkeypatch, cpu_in_a_look, spilled_in_a_look, spilled, stalls
):
    looks, interruptions, enough = [], [], threading.Event()

    def process_time():
        looks.append(None)
        (tmp_path / "spill").write_bytes(bytes(spilled + spilled_in_a_look * len(looks)))
        if len(looks) > 2 * watchdog._IDLE_LOOKS:
            enough.set()
        return cpu_in_a_look * len(looks)

    monkeypatch.setattr(watchdog, "_SECONDS_BETWEEN_LOOKS", 0.001)
    monkeypatch.setattr(watchdog, "time", SimpleNamespace(process_time=process_time))
    with watchdog.interrupting_stalls(tmp_path, lambda: interruptions.append(None)) as stalled:
        assert enough.wait(60)
    assert stalled.is_set() == bool(interruptions) == stalls
