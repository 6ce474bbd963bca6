# A network that changes from period to period (Doudchenko et al., sections 4.2 and 6.2).
# It reads the logs of the demo:
#
#     bipartite demo dynamic
#     bipartite run conf/dynamic.yaml
name: growing-marketplace
output: ../out/growing-marketplace # paths are relative to this file

edges: # treatment must not have shaped these links
  source: ../out/demo-dynamic/links.csv
  outcome_unit: buyer_id
  diversion_unit: seller_id
  period: period # numbers or dates

assignment: # add `period` here if sellers are randomised anew in each period
  source: ../out/demo-dynamic/arms.csv
  diversion_unit: seller_id
  treatment: treated
  probability: 0.5

outcomes: # one row for each buyer and period
  source: ../out/demo-dynamic/buyers.csv
  outcome_unit: buyer_id
  period: period
  metrics: [spend]

form: corrected # an intercept for each period in the models of both exposure and outcome

inference:
  interval: network # keeps a buyer's periods together
