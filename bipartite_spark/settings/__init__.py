"""Settings: the typed object, and how a file or a dict becomes one.

`loading.load_settings` is the way in. The keys are declared in `fields` (the top level), `inputs` (the blocks about
data) and `analysis` (those about estimation), with the types of `values`. `rules` says which go together, and
`model.Settings` joins keys and rules. `redaction` gives the form that may be stored or shown.
"""

from bipartite_spark.settings.model import Settings

__all__ = ["Settings"]
