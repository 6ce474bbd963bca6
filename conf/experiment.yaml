# An experiment on sellers, measured on buyers, with the settings that are most often changed.
# It reads the logs of the demo:
#
#     bipartite demo experiment
#     bipartite run conf/experiment.yaml
name: checkout-badge
output: ../out/checkout-badge # paths are relative to this file

# Who met whom before the test. A graph that was recorded during the test belongs in `realized_edges`.
edges:
  source: ../out/demo-experiment/visits.csv
  outcome_unit: buyer_id # whose metric is measured
  diversion_unit: seller_id # what is treated
  repeats: sum # a pair weighs as much as it has rows; with `once`, every pair weighs 1

assignment:
  source: ../out/demo-experiment/arms.csv
  diversion_unit: seller_id
  treatment: treated # 0 or 1
  probability: 0.5 # as planned, not the share that came out; it may name a column
  unlisted: refuse # a seller with edges and no row here is an error; `outside` means it was not in the test

outcomes:
  source: ../out/demo-experiment/buyers.csv
  outcome_unit: buyer_id
  metrics: [spend]
  covariates: [spend_before] # only columns that treatment cannot have moved
  missing: refuse # a buyer with edges and no row here is an error; or `zero`, or `drop`

estimators: [erl, naive, tsls, dd_tsls] # `auto` runs all that suit the data
headline: erl # it needs no model of exposure, since the design gives one

inference:
  level: 0.95
  interval: network # allows for buyers who share a seller; `erl` has an interval of its own
  seed: 0
