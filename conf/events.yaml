# A running marketplace test, looked at once a week. It reads the logs that `bipartite demo events` writes:
#
#     bipartite run conf/events.yaml --set as_of=2025-03-17
#
# docs/guide.md explains each block.
name: shipping-badge-weekly
output: ../out/events # paths are relative to this file
as_of: 2025-03-31 # every window ends here at the latest; a scheduler sets it

edges: # before the test
  source: ../out/demo-events/orders.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  time: ordered_at
  window: [2025-02-03, 2025-03-03]

realized_edges: # during the test
  window: [2025-03-03, 2025-03-31]

assignment:
  source: ../out/demo-events/assignment.csv
  diversion_unit: seller_id
  treatment: arm
  control: control
  probability: 0.5
  unlisted: outside

outcomes:
  source: ../out/demo-events/orders.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  time: ordered_at
  window: [2025-03-03, 2025-03-31]
  before: [2025-02-03, 2025-03-03]
  metrics:
    gmv: {sum: amount}
    orders: {count: true}
    aov: {ratio: [gmv, orders]}

population:
  source: ../out/demo-events/buyers.csv
  outcome_unit: buyer_id
  segments: [country]

inference:
  looks: [2025-03-10, 2025-03-17, 2025-03-24, 2025-03-31] # fixed before the test; each interval is widened for them
  correction: holm # over metrics and segments, in p_adjusted

decision:
  primary: gmv
  guardrails:
    aov: {at_least: -0.05}
