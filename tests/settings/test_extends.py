"""`extends`, and `--set` into a list of outcome blocks."""

import pytest
import yaml

import bipartite_spark as bp
from bipartite_spark.settings.loading import load_settings

ORDERS = {"source": {"path": "orders.csv", "options": {"sep": ";"}}, "outcome_unit": "buyer", "time": "at"}
SHOP = {
    "edges": {"source": "orders.csv", "outcome_unit": "buyer", "diversion_unit": "seller", "weight": "amount"},
    "outcomes": ORDERS | {"metrics": {"gmv": {"sum": "amount"}, "orders": {"count": True}, "big": {"any": "amount>9"}}},
}
TICKETS = {"source": "tickets.csv", "outcome_unit": "user", "time": "at", "metrics": {"tickets": {"count": True}}}
TEST = {
    "name": "badge",
    "assignment": {"source": "arms.csv", "diversion_unit": "seller", "treatment": "treated", "probability": 0.5},
}
MARCH = ["2026-03-01", "2026-03-29"]


def write(path, settings):
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump(settings, sort_keys=False))
    return path


def test_it_equals_the_settings_written_out_with_each_path_relative_to_its_own_file(tmp_path):
    write(tmp_path / "shop.yaml", SHOP)
    metrics = {"gmv": {"winsorize": 0.99}, "orders": {"sum": "lines"}, "big": None}
    own = {"extends": "../shop.yaml", "edges": {"weight": None}, "outcomes": {"window": MARCH, "metrics": metrics}}
    whole = TEST | {
        "assignment": TEST["assignment"] | {"source": "badge/arms.csv"},
        "edges": SHOP["edges"] | {"weight": None},
        "outcomes": ORDERS
        | {"window": MARCH, "metrics": {"gmv": {"sum": "amount", "winsorize": 0.99}, "orders": {"sum": "lines"}}},
    }
    found = load_settings(write(tmp_path / "badge/test.yaml", TEST | own))
    assert found == load_settings(write(tmp_path / "whole.yaml", whole))
    assert load_settings(found) == found


def test_later_files_win_and_python_can_extend_too(tmp_path):
    bases = [write(tmp_path / "shop.yaml", SHOP | {"keep": 3}), write(tmp_path / "b.yaml", {"keep": 5, "output": "o"})]
    assert bp.Settings(extends=bases, **TEST).keep == 5
    assert load_settings(TEST | {"extends": bases}, ["keep=7"]).keep == 7


def test_blocks_of_outcomes_merge_by_their_source(tmp_path):
    write(tmp_path / "shop.yaml", SHOP)
    write(tmp_path / "support.yaml", {"outcomes": [TICKETS]})
    changes = [{"window": MARCH}, {"source": "orders.csv", "metrics": {"big": None}}]
    conf = write(tmp_path / "test.yaml", TEST | {"extends": ["shop.yaml", "support.yaml"], "outcomes": changes})
    orders, tickets = load_settings(conf, ["outcomes.1.where=open", "outcomes.1.source.options.a.b=c"]).outcomes
    assert (list(orders.metrics), orders.source.options, orders.where) == (["gmv", "orders"], {"sep": ";"}, None)
    assert (tickets.source.path, tickets.source.options) == (str(tmp_path / "tickets.csv"), {"a.b": "c"})
    assert (tickets.where, tickets.window[0].month, orders.window) == ("open", 3, tickets.window)
    with pytest.raises(bp.InputError, match="the block's number, from 0 to 1"):
        load_settings(conf, ["outcomes.where=open"])
    vague = TEST | {"extends": ["shop.yaml", "support.yaml"], "outcomes": {"metrics": {"n": {"count": True}}}}
    with pytest.raises(bp.InputError, match="several blocks"):
        load_settings(write(conf, vague))


@pytest.mark.parametrize(
    ("extends", "message"),
    [("test.yaml", "back to itself"), ("none.yaml", "none.yaml: cannot be read"), ({"a": 1}, "must be the path")],
)
def test_bad_bases_are_refused(tmp_path, extends, message):
    with pytest.raises(bp.InputError, match=message):
        load_settings(write(tmp_path / "test.yaml", TEST | SHOP | {"extends": extends}))


def test_files_that_double_at_each_level_are_refused_quickly(tmp_path):
    write(tmp_path / "0.yaml", SHOP)
    for level in range(1, 40):
        conf = write(tmp_path / f"{level}.yaml", TEST | {"extends": [f"{level - 1}.yaml"] * 2})
    with pytest.raises(bp.InputError, match="limit of 50 extended files"):
        load_settings(conf)
