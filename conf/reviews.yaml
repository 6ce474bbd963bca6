# Amazon's review files: do reviewers of better-ranked products spend more and rate higher?
# It reads the synthetic files of the demo. conf/pet_supplies.yaml reads real ones, and docs/amazon.md has the recipe.
#
#     bipartite demo reviews
#     bipartite run conf/reviews.yaml
name: reviews
output: ../out/reviews # paths are relative to this file

amazon: # stands in for `edges`, `assignment` and `outcomes`
  reviews: ../out/demo-reviews/reviews_Garden_and_Pets.json
  metadata: ../out/demo-reviews/meta_Garden_and_Pets.json
  category: Garden & Pets # a product's treatment is 1 / its sales rank here
  unranked: zero # a product without that rank has treatment 0; `drop` leaves out its reviews

quantile_strata: 10 # effects are per decile of exposure

# Nothing was randomised, so every estimate rests on there being no confounder beyond those it adjusts for.
form: corrected # also-viewed items and the number of reviews; `published` adjusts for the first alone
headline: dd_gam
