"""Factor a table of samples in rows. Usage: python table.py [TABLE.csv]; without one, made-up counts."""

import sys

import numpy as np
import pandas as pd

import bgsnmf

if len(sys.argv) > 1:
    table = bgsnmf.read_table(sys.argv[1])
else:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(rng.exponential(500, (60, 3)) @ rng.dirichlet(np.ones(24), 3)))
nmf = bgsnmf.BayesianNMF(n_components=5).fit(table)
print(nmf.diagnostics_)
print("How many components:", nmf.n_components_probabilities_)
pd.DataFrame(nmf.components_, nmf.get_feature_names_out(), table.columns).to_csv("components.csv")
nmf.plot_components()[0].figure.savefig("components.png")
