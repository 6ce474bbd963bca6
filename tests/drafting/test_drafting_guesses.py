"""The guesses of `bipartite init`, from profiles that pandas makes. No engine is needed."""

import zlib
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import yaml

from bipartite_spark.drafting import choices
from bipartite_spark.drafting.dates import find_dates, find_start
from bipartite_spark.drafting.design import Cohort, Grouping, find_control, find_design, find_experiment, round_chance
from bipartite_spark.drafting.document import Block, Entry
from bipartite_spark.drafting.draft import Draft
from bipartite_spark.drafting.findings import Findings
from bipartite_spark.drafting.profiles import ColumnProfile, TableProfile
from bipartite_spark.drafting.roles import find_roles, parse_answers
from bipartite_spark.errors import InputError
from bipartite_spark.planning.forecast import REMEDY_COLUMNS, WIDTH_COLUMNS, Forecast
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.yaml_text import parse_yaml

START, DAY = datetime(2026, 3, 2, tzinfo=timezone.utc), timedelta(days=1)
ROWS = (START - 140 * DAY, START + 28 * DAY)
_RANDOM = np.random.default_rng(0)
BUYERS, SELLERS = _RANDOM.integers(1, 301, 3000), _RANDOM.integers(1, 1001, 3000)
TIMES, AMOUNTS = pd.date_range(*ROWS, periods=3001)[:-1], _RANDOM.lognormal(size=3000)
LISTED = np.arange(1, 1001)
ARMS = np.array(["control", "badge"])[LISTED % 2]


def table(path, columns):
    def profile(name, cells):
        values, empty = cells.dropna(), int(cells.isna().sum())
        if cells.dtype.kind == "M":
            return ColumnProfile(name, "time", empty, first=values.min(), last=values.max())
        ends = (values.min(), values.max()) if cells.dtype.kind in "if" else (None, None)
        if cells.dtype.kind == "f":
            return ColumnProfile(name, "number", empty, *ends)
        counts = values.astype(str).value_counts().to_dict()
        sample = {zlib.crc32(value.encode()): count for value, count in counts.items()}
        kind = "whole" if cells.dtype.kind == "i" else "text"
        return ColumnProfile(name, kind, empty, *ends, sample=sample, labels=counts if len(counts) <= 50 else {})

    frame = pd.DataFrame(columns)
    return TableProfile(path, len(frame), tuple(profile(name, cells) for name, cells in frame.items()))


def orders(**changed):
    columns = {"buyer_id": BUYERS, "seller_id": SELLERS, "ordered_at": TIMES, "amount": AMOUNTS} | changed
    return table("orders.csv", {name: cells for name, cells in columns.items() if cells is not None})


def arms(**columns):
    return table("badge.csv", columns or {"seller_id": LISTED, "arm": ARMS})


def drafted(*tables, **answers):
    design = find_design("control", [Cohort(500, "badge"), Cohort(500, in_control=True)], [], START)
    dates = find_dates(ROWS, (START, "--start"), None, None)
    return Draft("test", Findings(find_roles(tables, answers), dates, design), answers)


def test_units_are_matched_by_their_values_where_names_say_nothing():
    # Every buyer's number is also a seller's, so containment alone would not tell.
    log = table("log.csv", {"a": BUYERS, "b": SELLERS, "when": TIMES})
    roles = find_roles([arms(unit=LISTED, arm=ARMS), log], {})
    assert (roles.log.unit.name, roles.diversion_unit.name, roles.assignment.unit.name) == ("a", "b", "unit")


def test_the_assignment_says_which_side_was_treated():
    roles = find_roles([orders(), arms(user=LISTED[:300], arm=ARMS[:300])], {})
    assert (roles.log.unit.name, roles.diversion_unit.name) == ("seller_id", "buyer_id")


def test_further_tables_are_told_by_the_units_that_they_share():
    tables = [
        table("tickets.csv", {"ticket_id": np.arange(900), "customerId": BUYERS[:900], "opened_at": TIMES[:900]}),
        table("sellers.csv", {"Seller ID": LISTED, "category": np.where(LISTED % 9, LISTED % 9, "PEST CONTROL")}),
        table("people.csv", {"id": LISTED[:300], "country": LISTED[:300] % 3}),
        table("rates.csv", {"currency": ["EUR", "USD"], "rate": [1.0, 1.1]}),
        arms(),
        orders(),
    ]
    roles = find_roles(tables, {})
    found = [roles.events[0], roles.diversion_units[0], roles.outcome_units[0], roles.assignment, roles.log]
    assert [each.unit.name for each in found] == ["customerId", "Seller ID", "id", "seller_id", "buyer_id"]
    assert [each.name for each in roles.unused] == ["rates.csv"]


def test_without_an_assignment_a_table_of_products_says_what_is_treated():
    log = orders(seller_id=None, store_id=BUYERS % 20, product_id=SELLERS)
    with pytest.raises(InputError, match="`store_id` and `product_id`"):
        find_roles([log], {})
    products = table("products.csv", {"product_id": LISTED, "category": LISTED % 30})
    assert find_roles([log, products], {}).diversion_unit.name == "product_id"


@pytest.mark.parametrize(
    ("columns", "amount"),
    [
        ({"sales_value": AMOUNTS, "quantity": BUYERS, "discount_amount": AMOUNTS}, ["sales_value"]),
        ({"qty": BUYERS, "Unit Price (EUR)": AMOUNTS, "order_total": AMOUNTS}, ["qty", "Unit Price (EUR)"]),
        ({"quantity": BUYERS, "total_price": AMOUNTS}, ["total_price"]),
        ({"rating": AMOUNTS}, []),
    ],
)
def test_the_amount(columns, amount):
    assert [each.name for each in find_roles([orders(amount=None, **columns), arms()], {}).log.amount] == amount


@pytest.mark.parametrize(
    ("tables", "role", "candidates"),
    [
        ([orders(revenue=AMOUNTS), arms()], "amount", ["amount", "revenue"]),
        ([orders(created_at=TIMES + 2 * DAY, shipped_at=TIMES), arms()], "time", ["ordered_at", "created_at"]),
        ([orders(user_id=SELLERS + 5000), arms()], "outcome_unit", ["buyer_id", "user_id"]),
        ([orders(), arms(seller_id=LISTED, is_pro=LISTED % 2)], "treatment", ["is_pro", "none"]),
        ([orders(seller_id=None, a=SELLERS, b=SELLERS[::-1]), arms(id=LISTED, arm=ARMS)], "diversion_unit", ["a", "b"]),
    ],
)
def test_what_is_ambiguous_is_asked_and_the_answer_settles_it(tables, role, candidates):
    with pytest.raises(InputError) as raised:
        find_roles(tables, {})
    (fault,) = raised.value.faults
    assert fault.where == role
    assert all(f"`{name}`" in fault.remedy for name in candidates)
    assert "shipped_at" not in fault.remedy
    assert find_roles(tables, {role: candidates[0]}) != find_roles(tables, {role: candidates[1]})


@pytest.mark.parametrize(
    ("tables", "answers", "message"),
    [
        ([orders(), arms(seller_id=[f"s{id}" for id in LISTED], arm=ARMS)], {}, "spell their ids alike"),
        ([orders(arm=ARMS[SELLERS - 1])], {}, "lacks the units that had no event"),
        ([orders(), orders(), arms()], {}, "have the same columns"),
        ([arms(), table("x.csv", {"seller_id": LISTED})], {}, "no file has two columns of ids"),
        ([orders(), arms()], {"amount": "amout"}, "`amout` is not among"),
        ([orders(), arms()], {"time": "ordered"}, "`ordered` is not among"),
        ([orders()], {"control": "A"}, "there is no assignment"),
    ],
)
def test_what_is_missing_is_refused(tables, answers, message):
    with pytest.raises(InputError, match=message):
        find_roles(tables, answers)


def test_an_answer_needs_a_known_role():
    assert parse_answers(["amount=a=b"]) == {"amount": "a=b"}
    with pytest.raises(InputError, match="The roles are"):
        parse_answers(["amout=x"])


def test_the_control_arm_is_not_guessed_from_letters():
    own = find_roles([orders(), arms()], {}).assignment
    assert find_control(own, ["Variant 1", "Control group"], {}) == "Control group"
    with pytest.raises(InputError, match="--use control=A"):
        find_control(own, ["B", "A"], {})
    assert find_control(own, ["B", "A"], {"control": "B"}) == "B"


def test_an_assignment_of_several_tests_needs_one_named():
    both = arms(seller_id=np.tile(LISTED, 2), arm=np.tile(ARMS, 2), experiment_id=np.repeat(["x", "y"], 1000))
    own = find_roles([orders(), both], {}).assignment
    with pytest.raises(InputError, match="`x` and `y`"):
        find_experiment(own, {})
    column, value = find_experiment(own, {"experiment": "y"})
    assert (column.name, value) == ("experiment_id", "y")


@pytest.mark.parametrize(
    ("treated", "units", "planned", "fits"),
    [(42, 100, 0.5, True), (1040, 10_000, 0.1, True), (3340, 10_000, 0.3333, True), (48_500, 100_000, 0.5, False)],
)
def test_the_chance_is_round_even_where_rows_were_lost(treated, units, planned, fits):
    chance = round_chance(treated, units)
    assert (chance.planned, chance.fits) == (planned, fits)


@pytest.mark.parametrize("logs_waiting", [True, False])
def test_a_ramp_has_its_stages_and_ends_at_the_launch(logs_waiting):
    def raised(units, day):
        moment = START + day * DAY
        return Cohort(units, "on", START if logs_waiting else moment, moment, in_control=logs_waiting)

    ramp = [Cohort(104, "on", START, START), raised(390, 7)]
    design = find_design("off", [*ramp, Cohort(506, None, START, in_control=True)], [], START)
    assert {start: chance.planned for start, chance in design.stages.items()} == {START: 0.1, START + 7 * DAY: 0.5}
    assert design.has_entry
    assert design.ends is None
    launched = find_design("off", [*ramp, Cohort(506, "on", START, START + 21 * DAY, True)], [], START)
    assert (launched.ends, launched.stages) == (START + 21 * DAY, design.stages)


def test_staggered_entry_has_one_chance_and_a_unit_switched_by_hand_is_a_conflict():
    days = [START + week * 7 * DAY for week in range(4)]
    cohorts = [each for day in days for each in (Cohort(100, "on", day, day), Cohort(100, None, day, in_control=True))]
    design = find_design("off", [*cohorts, Cohort(2, "on", START, days[2], True)], [], START)
    assert (design.has_entry, design.stages, design.chances["on"].planned, design.conflicts) == (True, {}, 0.5, 2)
    assert not find_design("off", cohorts[:2], [], START).has_entry
    with pytest.raises(InputError, match="--end"):
        find_design("off", [*cohorts, Cohort(300, "on", START, START, True, conflicts=True)], [], START)


def test_units_that_waited_in_control_for_the_start_make_one_stage():
    earlier = START - 30 * DAY
    cohorts = [Cohort(500, "on", earlier, START, in_control=True), Cohort(500, None, earlier, in_control=True)]
    assert list(find_design("off", cohorts, [], START).stages) == [START]


def test_a_date_of_signing_up_is_not_an_entry_into_the_test():
    listed = {"seller_id": LISTED, "arm": ARMS, "signup_date": TIMES[:1000]}
    assert find_roles([orders(), arms(**listed)], {}).assignment.time is None
    assert find_roles([orders(), arms(**listed, updated_at=TIMES[:1000])], {}).assignment.time.name == "updated_at"


def test_a_column_that_was_randomised_as_a_whole_is_the_cluster():
    cohorts = [Cohort(700, "on"), Cohort(300, in_control=True)]
    city, tier = Grouping("city", None, 1000, {"on": 21, None: 19}), Grouping("tier", None, 1000, {}, mixed=3)
    alias, title = (
        Grouping("label", None, 1000, {"on": 1, None: 1}),
        Grouping("title", None, 1000, {"on": 699, None: 299}),
    )
    design = find_design("off", cohorts, [tier, alias, title, city], None)
    assert (design.cluster, design.chances["on"].planned) == ("city", 0.5)
    assert find_design("off", cohorts, [tier, alias, title], None).cluster is None
    with pytest.raises(InputError, match="`city` in sellers"):
        find_design("off", cohorts, [Grouping("city", "sellers.csv", 1000, city.arms)], None)


def test_dates():
    with pytest.raises(InputError, match=r"--start: is needed.*2025-10-13 to 2026-03-29"):
        find_start(ROWS, None, None, has_assignment=True)
    with pytest.raises(InputError, match="no rows from before"):
        find_dates(ROWS, (ROWS[0], "--start"), None, None)
    # A window that starts after a ramp still takes its graph from before the ramp.
    assert find_dates(ROWS, (START + 7 * DAY, "--start"), None, START).graph_windows()[0] == (ROWS[0], START)
    planned = find_dates(ROWS, find_start(ROWS, None, None, has_assignment=False), None, None)
    assert planned.test == (ROWS[1], ROWS[1] + 28 * DAY)


def catalogued(**columns):
    draft = drafted(orders(order_id=np.arange(3000) // 3), arms(), table("p.csv", {"seller_id": LISTED, **columns}))
    return draft, load_settings(draft.settings().plain())


def test_a_market_is_told_by_its_name_and_size():
    found = choices.find_market(*catalogued(department=LISTED % 4, category=LISTED % 30, brand=LISTED % 32), [])
    assert (found[0].column, found[1]) == ("category", "")
    assert "too fine" in choices.find_market(*catalogued(genres=LISTED % 240), [])[1]
    assert choices.find_market(*catalogued(x7=LISTED % 30), []) == (None, "")


def test_the_settings_follow_the_forecast():
    draft, settings = catalogued(category=LISTED % 30)
    draft = draft.choosing(is_weighted=choices.can_weigh(draft))
    offers = list(choices.offers(draft, choices.find_market(draft, settings, [])[0]))
    measured = {"markets": (0.4, True)}
    rows = [[kind, kind, *own, False, "", None, {}] for kind, own in measured.items()]
    widths = pd.DataFrame([["amount", np.inf, 0.0, 5, None]], columns=WIDTH_COLUMNS)
    forecast = Forecast("amount", widths, lift=0.1, target=0.14, remedies=pd.DataFrame(rows, columns=REMEDY_COLUMNS))
    text = choices.settled(draft, offers, forecast).settings().text("")
    chosen = load_settings(parse_yaml(text, "text"))
    assert (chosen.edges.market, chosen.edges.weight, chosen.estimand) == ("category", "amount", "total")
    assert chosen.dominant_units == "warn"
    # Orders would count again in each market.
    assert (list(settings.aggregates), list(chosen.aggregates)) == (["amount", "orders", "aov"], ["amount"])
    assert "gives 40 points, against probably no bound" in text.replace("\n#", "")
    assert "# estimand: typical" in text


@pytest.mark.parametrize(
    "text",
    ["null", "007", "a: b # c", "x\ny: 1", 'it\'s "so"\t\xa0', "\\", "- *a", "größe €\u2028\x85\x1b[0m", "a, b}", "~"],
)
def test_any_text_stays_text_in_a_value_a_key_and_a_comment(text):
    inner = Block([Entry(text, {text: [text]}, text * 30), Entry("off", text, text, is_off=True)])
    document = Block([Entry("one", text, text, confirm=True), Entry("list", [inner, inner])])
    written = document.text(text)
    expected = {"one": text, "list": [{text: {text: [text]}}] * 2}
    assert parse_yaml(written, "text") == yaml.safe_load(written) == document.plain() == expected
