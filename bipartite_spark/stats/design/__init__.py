"""The estimators that rest on the randomisation: `erl` and `direct`. docs/methods.md has their formulas.

**The interval of `erl` is computed in `fieller.Slope.of`**, from the variances that `erl_sums.design_sums` adds up. The
way there:

1. `erl.erl_results` fits the regressions in a first scan. `erl_columns` has their columns, with those of `erl_markets`,
   and `erl_weights` the weights of their rows.
2. `erl_sums.adjusted_totals` finds each diversion unit's adjusted total in a second, and `design_sums` reduces those.
3. `erl_effects.effect_rows` picks the sums for one metric and arm, and calls `Slope.of` through `EffectSystem.slope`.
4. `Slope.row` carries the interval's ends over to the marginal, launch and relative effects.

`erl_checks`, `spillover` and `randomisation` test what `erl` assumes, in the same scans. `cannot_measure` says why an
effect has no useful interval, and `whole_market` extends it to the units that were set aside.

`direct` is the usual A/B test between diversion units, built on `contrasts` and the same `Slope`.
"""
