"""Markets from a table of diversion units, against the same events joined to it in pandas."""

import numpy as np
import pandas as pd
import pytest
from reading_support import faults, only, read, write

SELLERS = pd.DataFrame({"seller": range(8), "on": [0, 1] * 4, "aisle": ["a", "a", "b", "b", "c", "c", "c", None]})
random = np.random.default_rng(2)
LINES = pd.DataFrame(
    {
        "buyer": random.integers(0, 40, 400),
        "seller": random.integers(0, 9, 400),
        "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(-14, 14, 400), "D"),
        "amount": random.integers(1, 9, 400),
    }
)


def settings(lines, arms, **edges):
    log = {"source": lines, "outcome_unit": "buyer", "diversion_unit": "seller", "time": "at"}
    during = ["2026-03-01", "2026-03-15"]
    return {
        "edges": {**log, "window": ["2026-02-15", "2026-03-01"], "market": "aisle", **edges},
        "realized_edges": {"window": during},
        "assignment": {"source": arms, "diversion_unit": "seller", "treatment": "on", "probability": 0.5},
        "outcomes": {**log, "window": during, "metrics": {"gmv": {"sum": "amount"}}},
    }


def test_the_assignments_file_gives_the_tables_of_joined_events_in_one_scan(spark, tmp_path):
    scanned = tmp_path / "scanned.txt"

    def counted(batches):
        for batch in batches:
            with scanned.open("a") as counts:
                print(batch.num_rows, file=counts)
            yield batch

    sellers = spark.read.parquet(write(tmp_path, "sellers.parquet", SELLERS))
    sellers = sellers.mapInArrow(counted, sellers.schema)
    metadata, found = read(spark, settings(LINES, sellers, market_source=sellers))
    assert sum(map(int, scanned.read_text().split())) == len(SELLERS)
    joined = LINES.merge(SELLERS, how="left")
    _, expected = read(spark, settings(joined, SELLERS))
    for table in ("edges", "outcomes", "diversion_units"):
        assert sorted(map(str, found[table].values.tolist())) == sorted(map(str, expected[table].values.tolist()))
    assert "edges.market_source" in metadata.input_versions
    (check,) = (check for check in metadata.checks if "has no market" in check["message"])
    assert check["value"] == pytest.approx(joined[joined["at"] < "2026-03-01"].aisle.isna().mean())
    assert check["verdict"] == "warn"
    assert "1 diversion units have no row" in check["message"]


@pytest.mark.long_on_spark
def test_two_markets_and_ids_that_match_nothing_are_refused(spark, tmp_path):
    listed = write(tmp_path, "products.csv", "seller,aisle\n01,a\n01,b\n02,a\n02,a\n,a\n,b")
    found = faults(spark, settings(LINES, SELLERS, market_source=listed))
    fault = only(found, "edges.market_source, column `aisle`", "two markets")
    assert (fault.count, fault.example) == (1, "01")
    only(found, "has none of the diversion units", "'1' where `edges.market_source` has '01'")
