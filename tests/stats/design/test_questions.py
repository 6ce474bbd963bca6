"""Take-up, segments of either side and the timeline, against a dense oracle and known truths."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from bipartite_spark.errors import InputError
from bipartite_spark.settings.analysis import Inference
from bipartite_spark.settings.model import Settings
from bipartite_spark.settings.question_rules import RULES
from bipartite_spark.simulate.worlds.marketplace import Marketplace, Treatment
from bipartite_spark.simulate.worlds.trial import Trial
from bipartite_spark.stats.analysis import analyse
from bipartite_spark.stats.engine.from_arrays import experiment
from bipartite_spark.stats.options import Options
from bipartite_spark.stats.results import ResultTables

BUYERS, SELLERS = 600, 180
MARKET = Marketplace.create(BUYERS, SELLERS, weekly_orders=4, skew=0.2, category_size=2)
TRIAL = Trial.draw(MARKET, [Treatment(0.3, 0.3)], np.random.default_rng(0))
GRAPH, REALIZED, TREATED = TRIAL.before.graph(), TRIAL.during.graph(), TRIAL.arm
GMV, STRENGTH = TRIAL.during.by_buyer()["gmv"], GRAPH @ np.ones(SELLERS)
TIER = np.repeat([0, 1, 2], [70, 60, 50])
ADOPTED = 1.0 * (np.arange(SELLERS) % 3 > 0)
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def run(data, estimand="total", **inference):
    inference = Inference(replicates=0, **inference)
    return ResultTables.of(analyse(data, Options(("erl",), inference=inference, checks=False, estimand=estimand)))


def of(outcome=GMV, arm=TREATED, **arguments):
    return run(experiment(GRAPH, arm, 0.5, {"gmv": outcome}, **arguments))


def weekly(trial):
    totals = [trial.during.until(7 * week).by_buyer() for week in range(5)]
    return {name: np.diff(np.column_stack([own[name] for own in totals])) for name in totals[0]}


@dataclass
class Oracle:
    """Dense matrices, and a regression refitted without each seller's own buyers."""

    adjusters: tuple = ()
    counted: np.ndarray | float = 1.0

    def __post_init__(self):
        graph, centred = GRAPH.toarray(), TREATED - 0.5
        size, squares = np.maximum(STRENGTH, 1), (graph**2).sum(axis=1)
        scale = self.counted * STRENGTH / np.maximum(squares, 1)
        pair = ((graph @ centred) ** 2 - squares / 4) / size**2
        inputs = np.column_stack([np.ones(BUYERS), STRENGTH, pair, *self.adjusters])
        rows = []
        for weights in graph.T:
            root, own = np.sqrt(STRENGTH * scale * (weights == 0)), weights * scale
            rows.append(own - own @ inputs @ np.linalg.pinv(inputs * root[:, None], 1e-10) * root)
        self.terms = 4 * centred[:, None] * np.array(rows)

    def slopes(self, outcome, exposures, members):
        """The slopes, and each seller's term in their errors. At a chance of a half, erl's two variances are one."""
        inverse = np.linalg.inv(members.T @ self.terms @ exposures)
        slopes = inverse @ members.T @ self.terms @ outcome
        return slopes, (members * (self.terms @ (outcome - exposures @ slopes))[:, None]) @ inverse.T

    def slope(self, outcome, exposure):
        slopes, errors = self.slopes(outcome, exposure[:, None], np.ones((SELLERS, 1)))
        return slopes[0], errors[:, 0]


def assert_difference(row, slopes, errors):
    """The correlation is read from 1,024 hash buckets, which moves a standard error by about 2%."""
    assert row.estimate == pytest.approx(slopes[0] - slopes[1])
    assert row.std_error == pytest.approx(np.linalg.norm(errors[0] - errors[1]), rel=0.06)
    assert (row.ci_low, row.ci_high) == pytest.approx(row.estimate + row.std_error * np.array([-1.959964, 1.959964]))


@pytest.mark.parametrize("realized", [None, REALIZED], ids=["fixed", "realized"])
def test_take_up_equals_the_oracle_and_leaves_the_headline_alone(realized):
    found = of(realized=realized, adopted=ADOPTED)
    rows, observed, oracle = found.estimates.set_index("effect"), GRAPH if realized is None else realized, Oracle()
    exposure, strength = observed @ (TREATED * ADOPTED), observed @ np.ones(SELLERS)
    (slope, errors), (growth, _) = oracle.slope(GMV, exposure), oracle.slope(strength, exposure)
    launch = slope * (strength - growth * exposure).mean() / (1 - growth)
    adopted = rows.iloc[3:]
    assert list(adopted.index) == ["marginal_adopted", "launch_adopted", "relative_adopted"]
    assert list(adopted.estimate) == pytest.approx([slope, launch, launch / (GMV - slope * exposure).mean()])
    assert adopted.std_error.iloc[0] == pytest.approx(np.linalg.norm(errors))
    assert adopted.note.str.contains("not taken up does nothing").all()
    np.testing.assert_allclose(rows.iloc[:3][NUMBERS], of(realized=realized).estimates[NUMBERS])
    share = found.summaries.query("summary == 'take_up'").value.item()
    assert share == pytest.approx(exposure.sum() / (observed @ TREATED).sum())


def test_take_up_by_all_is_the_headline_and_by_none_is_not_estimable():
    rows = of(realized=REALIZED, adopted=np.ones(SELLERS)).estimates
    np.testing.assert_allclose(rows[NUMBERS][3:], rows[NUMBERS][:3])
    rows = of(adopted=np.zeros(SELLERS)).estimates
    assert list(rows.status) == ["ok"] * 3 + ["not_estimable"] * 3
    assert rows.note[3:].str.contains("No treated diversion unit").all()


@pytest.mark.parametrize("realized", [None, REALIZED], ids=["fixed", "realized"])
def test_segments_of_sellers_equal_the_oracle(realized):
    rows = of(realized=realized, diversion_segments={"tier": TIER, "odd": np.arange(SELLERS) % 2}).contrasts
    rows, observed = rows[rows.segment.str.startswith("tier")], GRAPH if realized is None else realized
    members = np.eye(3)[TIER]
    oracle, exposures = Oracle(tuple((GRAPH @ members).T)), observed @ (members * TREATED[:, None])
    slopes, errors = oracle.slopes(GMV, exposures, members)
    for tier, strength in enumerate((observed @ members).T):
        growth = oracle.slopes(strength, exposures, members)[0]
        launch = slopes[tier] * (strength - exposures @ growth).mean() / (1 - growth[tier])
        own = rows[(rows.segment == f"tier={tier}") & rows.versus.isna()]
        assert list(own.estimate) == pytest.approx([slopes[tier], launch, launch / (GMV - exposures @ slopes).mean()])
        assert own.std_error.iloc[0] == pytest.approx(np.linalg.norm(errors[:, tier]))
    compared = rows[rows.versus.notna()]
    assert (len(compared), set(compared.effect), set(rows.side)) == (3, {"marginal"}, {"diversion"})
    for row in compared.itertuples():
        pair = [int(row.segment[-1]), int(row.versus[-1])]
        assert_difference(row, slopes[pair], errors.T[pair])


def test_segments_of_sellers_recover_their_slopes_even_if_one_was_never_treated():
    arm = TREATED * (TIER < 2)
    outcome = 3 + 2 * STRENGTH + GRAPH @ (arm * np.array([1.0, 4.0, 9.0])[TIER])
    rows = of(outcome, arm, diversion_segments={"tier": TIER}).contrasts.query("effect == 'marginal'")
    assert list(rows.estimate[:2]) == pytest.approx([1, 4])
    assert set(rows.query("segment == 'tier=2'").status) == {"not_estimable"}
    everyone = of(outcome, np.where(TIER == 2, 1, arm), diversion_segments={"tier": TIER}).contrasts
    assert set(everyone.status) == {"not_estimable"}


def test_a_difference_of_buyers_allows_for_the_sellers_that_they_share():
    half, shocks = np.arange(BUYERS) < 350, np.random.default_rng(1).normal(0, 30, SELLERS)
    outcome = GMV + GRAPH @ shocks
    found = of(outcome, segments={"first": half})
    rows, own = found.contrasts.set_index("effect"), found.estimates.dropna(subset="segment")
    slopes, errors = zip(*(Oracle(counted=side).slope(outcome, GRAPH @ TREATED) for side in (~half, half)), strict=True)
    assert_difference(rows.loc["marginal"], slopes, errors)
    sizes = np.array([STRENGTH[~half].mean(), STRENGTH[half].mean()])
    assert_difference(rows.loc["launch"], sizes * slopes, sizes[:, None] * errors)
    assert rows.estimate["relative"] == pytest.approx(-own.query("effect == 'relative'").estimate.diff().iloc[1])
    assert rows.std_error["marginal"] < 0.8 * np.linalg.norm(errors)
    assert set(zip(rows.segment, rows.versus, rows.side, strict=True)) == {("first=False", "first=True", "outcome")}


@pytest.mark.parametrize("estimand", ["total", "typical"])
def test_small_segments_of_buyers_are_pooled_in_contrasts_only(estimand):
    city = np.repeat(list("abcdefgh"), [200, 90, 80, 70, 49, 49, 49, 13])
    found, merged = (
        run(experiment(GRAPH, TREATED, 0.5, {"gmv": GMV}, segments={"city": own}), estimand)
        for own in (city, np.where(city > "d", "(other)", city))
    )
    assert set(found.estimates.segment.dropna()) == {f"city={name}" for name in "abcdefgh"}
    assert list(found.contrasts.segment.unique()) == ["city=b", "city=c", "city=d", "city=(other)"]
    assert set(found.contrasts.versus) == {"city=a"}
    np.testing.assert_allclose(found.contrasts[[*NUMBERS, "units"]], merged.contrasts[[*NUMBERS, "units"]])


def test_segments_of_buyers_that_say_nothing_do_no_harm():
    kind = np.where(STRENGTH == 0, "no edges", np.where(np.arange(BUYERS) < 100, "constant", "sound"))
    segments = {"kind": kind, "same": np.zeros(BUYERS), "tiny": np.arange(BUYERS) % 13}
    rows = of(np.where(kind == "constant", 1.0, GMV), segments=segments).contrasts
    assert set(rows.segment) == {"kind=constant", "kind=no edges"}
    assert set(rows.status) == {"not_estimable"}


def test_each_kind_of_contrast_is_corrected_as_a_family():
    data = TRIAL.dataset(with_segments=True, diversion_segments={"tier": TIER})
    rows = run(data, correction="bh").contrasts.query("effect == 'marginal'")
    families = rows.groupby(["side", rows.versus.isna()])
    assert list(families.size()) == [9, 9, 9]
    for _, family in families:
        np.testing.assert_allclose(family.p_adjusted, false_discovery_control(family.p_value))


TWO_ARMS = Trial.draw(MARKET, [Treatment(0.3, 0.3), Treatment(0, -0.2)], np.random.default_rng(1), block_size=6)
WINDOWS = {name: np.column_stack([own**0.5, own]) for name, own in TRIAL.before.by_buyer().items()}


@pytest.mark.parametrize(
    ("trial", "changes", "estimand"),
    [
        (TRIAL, {"realized": None, "earlier": None}, "total"),
        (TWO_ARMS, {}, "total"),
        (TRIAL, {"weight": 1.0 + np.arange(BUYERS) % 4, "earlier_windows": WINDOWS}, "typical"),
        (TRIAL, {"unit": np.arange(BUYERS) // 2, "market": np.arange(BUYERS) % 2, "earlier_windows": WINDOWS}, "total"),
    ],
    ids=["fixed", "arms in blocks", "weights", "markets"],
)
def test_the_timeline_ends_at_the_headline(trial, changes, estimand):
    found = run(trial.dataset(timeline=weekly(trial), **changes), estimand)
    assert len(found.timeline) == 3 * len(trial.arms) * 2 * 2 * 4
    keys = ["metric", "arm", "effect"]
    last = found.timeline.query("span == 'cumulative' and until == '2026-02-02'").sort_values(keys)
    assert set(last.start) == {"2026-01-05"}
    np.testing.assert_allclose(last[NUMBERS], found.estimates.query("effect != 'marginal'").sort_values(keys)[NUMBERS])


def test_the_timeline_recovers_an_effect_that_fades_and_says_when_nothing_happened():
    steps = (1 + STRENGTH)[:, None] * [1, 2, 1, 0] + (GRAPH @ TREATED)[:, None] * [0.4, 0.2, -0.1, 0]
    rows = of(steps.sum(axis=1), timeline={"gmv": steps}).timeline.query("effect == 'launch'")
    assert list(rows.estimate / STRENGTH.mean()) == pytest.approx(
        [0.4, 0.2, -0.1, np.nan, 0.4, 0.6, 0.5, 0.5], nan_ok=True
    )
    assert list(rows.start[:4]) == ["2026-01-05", "2026-01-12", "2026-01-19", "2026-01-26"]


def test_a_step_is_close_to_the_exact_analysis_of_its_own_values():
    steps, oracle = weekly(TRIAL)["gmv"], Oracle()
    rows = of(timeline={"gmv": steps}).timeline.query("effect == 'launch' and span == 'step'")
    for row, values in zip(rows.itertuples(), steps.T, strict=True):
        slope, errors = oracle.slope(values * STRENGTH.mean(), GRAPH @ TREATED)
        assert row.estimate == pytest.approx(slope, abs=0.1 * row.std_error)
        assert row.std_error == pytest.approx(np.linalg.norm(errors), rel=0.03)


def test_all_questions_share_two_scans_and_a_step_sends_one_column():
    def scans(steps):
        timeline = {"gmv": GMV[:, None] * np.random.default_rng(0).dirichlet(np.ones(steps), BUYERS)}
        asked = {"adopted": ADOPTED, "diversion_segments": {"tier": TIER}, "segments": {"third": np.arange(BUYERS) % 3}}
        data, sent = experiment(GRAPH, TREATED, 0.5, {"gmv": GMV}, timeline=timeline, **asked), []
        scan = replace(data).scan
        data.scan = lambda passes: sent.append(sum(step.sent for step in passes)) or scan(passes)
        run(data)
        return sent

    (_, few), (first, many) = scans(2), scans(30)
    assert (first, many - few) == (0, 28)


@pytest.mark.parametrize("key", ["adopted", "segments"])
def test_several_treated_arms_are_refused(key):
    block = {"source": "a.csv", "outcome_unit": "buyer"}
    assignment = {"source": "a.csv", "diversion_unit": "seller", "treatment": "arm", "control": "a", key: "column"}
    given = {"name": "n", "edges": block | {"diversion_unit": "seller"}, "outcomes": block | {"metrics": ["gmv"]}}
    settings = Settings(**given, assignment=assignment | {"probability": 0.3})
    assert Options.of(settings, 1).estimators
    with pytest.raises(InputError, match=f"assignment.{key}.*2 treated arms"):
        Options.of(settings, 2)
    named = settings.assignment.model_copy(update={"probability": {"a": 0.4, "b": 0.3, "c": 0.3}})
    assert [fault for rule in RULES for fault in rule(settings.model_copy(update={"assignment": named}))]
