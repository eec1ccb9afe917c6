"""Draw the README's picture, from the synthetic piece."""

import matplotlib.pyplot as plt
from cases import FIGURES

import bgsnmf

if __name__ == "__main__":
    result = bgsnmf.separate(sum(bgsnmf.demo_stems().values()), 22_050)
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.6), layout="constrained")
    for ax, name in zip(axes, (None, *result.stems), strict=True):
        result.plot_stem(name, ax=ax).set_xlim(0, 4.4)
    figure.savefig(FIGURES / "separation.png", dpi=90)
