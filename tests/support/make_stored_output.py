"""Write stored/format_N.zip for the current format. Run it once for each format, and keep the older files."""

import tempfile
import zipfile
from pathlib import Path

from pipeline_support import experiment, settings_of

import bipartite_spark as bp
from bipartite_spark.spark.session import start_spark
from bipartite_spark.tables import FORMAT_VERSION

if __name__ == "__main__":
    target = Path(__file__).parent / "stored" / f"format_{FORMAT_VERSION}.zip"
    target.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as output:
        settings = settings_of(experiment(), output=output, as_of="2026-03-01")
        bp.run(settings, start_spark(), run_id="fixture")
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(Path(output).rglob("*")):
                if file.suffix in (".json", ".parquet"):
                    archive.write(file, file.relative_to(output))
