# An experiment from catalog tables. These are the example tables that notebooks/first_experiment.py writes.
name: checkout-badge
output:
  schema: main.bipartite
  files: /Volumes/main/bipartite/files # the report goes here

edges:
  source: {table: main.bipartite.example_visits}
  outcome_unit: buyer_id
  diversion_unit: seller_id

assignment:
  source: {table: main.bipartite.example_arms}
  diversion_unit: seller_id
  treatment: treated
  probability: 0.5

outcomes: # for a table that grows, add `time` and `window`, so that `as_of` can cut it
  source: {table: main.bipartite.example_buyers}
  outcome_unit: buyer_id
  metrics: [spend]
  covariates: [spend_before]
