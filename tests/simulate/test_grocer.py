"""The simulated grocer: its planted truth, its logs, and what makes it hard."""

import numpy as np
import pandas as pd
import pytest

from bipartite_spark.simulate.worlds.grocer import LIFT, START, Purchases, earlier_windows

LOG = Purchases.simulate(150)
ARM = np.random.default_rng(0).integers(0, 2, LOG.products)


def test_a_launch_adds_the_lift_and_a_test_between_products_shows_more():
    during, treated = LOG.day >= 0, ARM[LOG.product] > 0
    launched, tested = (LOG.planted(arm).amount for arm in (np.ones_like(ARM), ARM))
    assert launched == pytest.approx(LOG.amount * (1 + LIFT * during))
    assert tested.sum() - LOG.amount.sum() == pytest.approx(LIFT * LOG.amount[during & treated].sum())
    growth = [tested[during & own].sum() / LOG.amount[during & own].sum() for own in (treated, ~treated)]
    assert growth[1] < 1 < 1 + LIFT < growth[0]


def test_the_arrays_are_the_totals_of_the_logs():
    orders, arrays = LOG.logs(ARM)["orders"], LOG.arrays(LOG.category)
    windows = [*earlier_windows(), (START, orders.ordered_at.max() + pd.Timedelta(days=1))]
    totals = np.column_stack([arrays["earlier_windows"]["spend"], arrays["metrics"]["spend"]])
    for (first, stop), found in zip(windows, totals.T, strict=True):
        inside = orders.ordered_at.between(pd.Timestamp(first), pd.Timestamp(stop), inclusive="left")
        assert found == pytest.approx((orders.amount * inside).groupby([orders.buyer_id, orders.category]).sum().values)


def test_it_is_dense_and_most_spend_is_on_new_pairs():
    before, during = (LOG.arrays()[graph] for graph in ("graph", "realized"))
    assert before.getnnz(axis=1).mean() > 80
    assert during.multiply(before > 0).sum() < 0.6 * during.sum()
