"""`erl` alone as a script in DuckDB and NumPy: no checks of the data, no replicates, and nothing stored.

python benchmarks/duckdb_erl.py LOGS

LOGS is a folder of `scale_logs`. It prints each metric's marginal effect and a standard error.
"""

import sys

import duckdb
import numpy as np
from scipy.sparse import coo_matrix

for name in ("edges", "arms", "outcomes"):
    duckdb.read_parquet(f"{sys.argv[1]}/{name}/*.parquet").create_view(name)
duckdb.sql("create table buyers as from outcomes; create table items as from arms")
links = duckdb.sql(
    "select buyers.rowid::int i, items.rowid::int j, weight "
    "from edges join buyers using (buyer) join items using (item)"
).fetchnumpy()
buyers, treated = duckdb.table("buyers").fetchnumpy(), duckdb.table("items").fetchnumpy()["treated"]
graph = coo_matrix((links["weight"], (links["i"], links["j"])), (len(buyers["buyer"]), len(treated))).tocsr()

strength, exposure, squares = graph @ np.ones(len(treated)), graph @ treated, graph.power(2) @ np.ones(len(treated))
pair = ((exposure - strength / 2) ** 2 - squares / 4) / strength**2
scale = strength / squares
weights = strength * scale
adjusters = np.column_stack([np.ones(len(strength)), strength, pair, buyers["earlier"]])
basis = adjusters @ np.linalg.inv(np.linalg.cholesky(adjusters.T @ (adjusters * weights[:, None]))).T
targets = np.column_stack([*(buyers[name] for name in buyers if name.startswith("metric")), exposure])
weighted = basis * weights[:, None]
residuals = targets - basis @ (weighted.T @ targets)

# Each item's buyers are left out of the regression.
linked, both = graph.sign().T, np.hstack([basis, residuals])
own = np.stack([linked @ (column[:, None] * both) for column in weighted.T], axis=1)
sums, size = graph.T @ (both * scale[:, None]), basis.shape[1]
solved = np.linalg.solve(np.eye(size) - own[:, :, :size], sums[:, :size, None])[..., 0]
terms = (sums[:, size:] + np.einsum("jk,jkt->jt", solved, own[:, :, size:])) * (4 * treated - 2)[:, None]
signal = terms[:, -1].sum()
for column in terms[:, :-1].T:
    effect = column.sum() / signal
    print(f"{effect:.6f} ± {np.linalg.norm(column - effect * terms[:, -1]) / signal:.6f}")
