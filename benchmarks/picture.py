"""Draw the README's pictures, from the synthetic piece and the table of the demos."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from cases import FIGURES

import bgsnmf
from bgsnmf.tasks.factor.demo import write_demo_table

if __name__ == "__main__":
    result = bgsnmf.separate(sum(bgsnmf.demo_stems().values()), 22_050)
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.6), layout="constrained")
    for ax, name in zip(axes, (None, *result.stems), strict=True):
        result.plot_stem(name, ax=ax).set_xlim(0, 4.4)
    figure.savefig(FIGURES / "separation.png", dpi=90)

    with tempfile.TemporaryDirectory() as folder:
        write_demo_table(Path(folder, "counts.csv"))
        nmf = bgsnmf.BayesianNMF().fit(bgsnmf.read_table(Path(folder, "counts.csv")))
    nmf.plot_components()[0].figure.savefig(FIGURES / "table.png", dpi=80)
    print(nmf.diagnostics_)
