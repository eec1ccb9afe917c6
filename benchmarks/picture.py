"""Draw the README's pictures, from the synthetic piece and from scikit-learn's digits."""

import matplotlib.pyplot as plt
from cases import FIGURES
from sklearn.datasets import load_digits

import bgsnmf

if __name__ == "__main__":
    result = bgsnmf.separate(sum(bgsnmf.demo_stems().values()), 22_050)
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.6), layout="constrained")
    for ax, name in zip(axes, (None, *result.stems), strict=True):
        result.plot_stem(name, ax=ax).set_xlim(0, 4.4)
    figure.savefig(FIGURES / "separation.png", dpi=90)

    nmf = bgsnmf.BayesianNMF(4).fit(load_digits().data[:120])
    low, high = nmf.components_interval(0.9)
    figure, axes = plt.subplots(2, nmf.n_components_, figsize=(7, 3.2), layout="compressed")
    for column, mean, width, name in zip(
        axes.T, nmf.components_, high - low, nmf.get_feature_names_out(), strict=True
    ):
        for ax, values, top in zip(
            column, (mean, width), (nmf.components_.max(), (high - low).max()), strict=True
        ):
            ax.imshow(values.reshape(8, 8), cmap="magma", vmin=0, vmax=top)
            ax.set(xticks=[], yticks=[])
        column[0].set_title(name, fontsize="medium")
    axes[0, 0].set_ylabel("posterior mean")
    axes[1, 0].set_ylabel("width of the\n90 % interval")
    figure.savefig(FIGURES / "table.png", dpi=90, bbox_inches="tight")
    print(nmf.diagnostics_)
