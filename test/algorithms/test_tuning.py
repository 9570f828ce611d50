import numpy as np

from dal_dispatch.algorithms.tuning import Tuning


def early_ceilings(prices):
    tuning, ceilings = Tuning(1e-4, 1e4, 100.0), []
    for price in prices:
        tuning.see_prices(np.full((2, 3), price))
        ceilings.append(tuning.early_ceiling)
    return ceilings


def test_slopes_may_stiffen_while_prices_drift_and_soften_again_when_they_swing():
    ceilings = early_ceilings([*range(10), *[9, 9, 8, 8] * 5])
    assert ceilings[9] > 1000
    assert ceilings[-1] == 100


def test_prices_that_settle_leave_the_slopes_soft():
    assert set(early_ceilings(1 - 0.5 ** np.arange(30))) == {100}
