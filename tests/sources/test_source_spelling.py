"""What the head of a column shows about its spelling."""

import pytest

from bipartite_spark.sources.files.options import TextOptions
from bipartite_spark.sources.values.spelling import spellings


@pytest.mark.parametrize(
    ("columns", "delimiter", "expected"),
    [
        ([["12,5", "1.234"]], ";", {"decimal": ",", "doubtful": ""}),
        ([["1.234"], ["12,5"]], ";", {"doubtful": ".,"}),
        ([["1.234"], ["2.1"]], ";", {"doubtful": ".,"}),
        ([["1.234"]], ";", {"doubtful": ".,"}),
        ([["1.234"]], ",", {"decimal": ".", "doubtful": ","}),
        ([["1.234"], ["1,2"]], ",", {"doubtful": ".,"}),
        ([["1,234", "12.5"]], ",", {"decimal": ".", "doubtful": ""}),
        ([["1", "N/A", "N/A"]], ",", {"mostly_numbers": True, "kind": "number"}),
        ([["38", "40", "XL"]], ",", {"mostly_numbers": True, "kind": "text"}),
        ([["01234", "90210"]], ",", {"mostly_numbers": False, "kind": "text"}),
        ([["$1", "€2"]], ",", {"unit": ""}),
        ([["01/03/2026", "13/03/2026"]], ",", {"day_first": True, "kind": "time"}),
        ([["03/01/2026", "03/13/2026"]], ",", {"day_first": False}),
        ([["01.03.2026"]], ",", {"day_first": True}),
        ([["01/03/2026"]], ",", {"day_first": None}),
        ([["13/03/2026", "03/13/2026"]], ",", {"day_first": None}),
    ],
)
def test_spelling(columns, delimiter, expected):
    found = spellings(columns, TextOptions(), delimiter)[0]
    assert {key: getattr(found, key) for key in expected} == expected
