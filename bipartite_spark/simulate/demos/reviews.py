"""The `reviews` demo: the Amazon recipe on synthetic files, where nothing is randomised. `write_demo` calls it."""

from __future__ import annotations

from pathlib import Path

import yaml

from bipartite_spark.simulate.demos.demo import Demo
from bipartite_spark.simulate.demos.files import write_config
from bipartite_spark.simulate.reviews import write_reviews

_CONFIG = """\
# Do reviewers of better-ranked products spend more and rate higher?
name: reviews
output: results # paths are relative to this file

# A product's treatment is 1 / its sales rank in `category`. Effects are per decile of exposure.
"""


def write_reviews_demo(folder: Path) -> Demo:
    """Write reviews, metadata and settings into a folder. Its true effects are not known."""
    settings = _CONFIG + yaml.safe_dump({"amazon": write_reviews(folder)}, sort_keys=False)
    story = (
        "Synthetic reviews in the format of Amazon's 2014 files. Nothing was randomised: people who review more "
        "products have both more exposure and larger sums, and most of the naive estimate goes once the "
        "number of reviews is held fixed."
    )
    return Demo(write_config(folder, settings), {}, story)
