# The study of Doudchenko et al., section 7: do reviewers of better-ranked products spend more and rate higher?
# Put the two Pet Supplies files of the 2014 Amazon product data in data/, still compressed, and run
#
#     bipartite run conf/pet_supplies.yaml
#
# docs/amazon.md gives the recipe and the paper's results.
name: pet-supplies
output: ../out/pet-supplies # paths are relative to this file

amazon:
  reviews: ../data/reviews_Pet_Supplies.json.gz # or ratings_Pet_Supplies.csv
  metadata: ../data/meta_Pet_Supplies.json.gz
  category: Pet Supplies # a product's treatment is 1 / its sales rank here
  unranked: zero # a product without that rank has treatment 0; `drop` leaves out its reviews

quantile_strata: 10 # effects are per decile of exposure

# `published` adjusts for also-viewed items alone, as the paper does. `corrected`, the default, also holds the number
# of reviews fixed, which takes most of the effect away.
form: published

# The paper reports classical standard errors. `network`, the default, allows for reviewers who share a product.
inference: {interval: analytic}
