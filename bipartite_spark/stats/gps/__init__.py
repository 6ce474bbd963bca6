"""The estimators that rest on the generalized propensity score, estimated or exact."""
