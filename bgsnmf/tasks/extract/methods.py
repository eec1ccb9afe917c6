"""The methods of `extract`, each as a row of settings."""

from dataclasses import dataclass, replace

from bgsnmf.spectral.features import Analysis


@dataclass(frozen=True)
class Recipe:
    """How dictionaries are learnt, and how a mixture is fitted with them."""

    analysis: Analysis
    divergence: str
    learning: str  # "universal" (a block per example), "joined" or "clusters"
    atoms: int  # per example if universal, else per source
    learn_iterations: int
    fit_iterations: int = 100
    exponent: float | None = None  # of the updates that fit the mixture; by default the divergence's own
    ranking: str | None = None  # how the top examples are picked: "time" or "features"
    groups: tuple[str, ...] = ()  # "block", "component" or both
    gamma: float = 0.0
    inside: bool = False  # eq. 9 in place of eq. 7
    # λ₀ without and with a background, where λ = λ₀ · features · frames · examples.
    strengths: tuple[float, float] = (0.0, 0.0)
    absolute: bool = False  # the strength is λ itself
    background_atoms: int = 10
    background_start: float = 1.0  # its first weights, relative to those of the examples
    adapt_iterations: int = 0  # with all atoms free, at the end
    choose: bool = False  # try several strengths and starts, and average the fits that pass

    @property
    def kind(self) -> str:
        """Dictionaries of one kind serve every method of that kind."""
        return f"{self.divergence} {self.learning}"


_PAPER = Recipe(Analysis(47, overlap=2, power=2), "is", "universal", atoms=32, learn_iterations=200)
_JOINED = replace(_PAPER, learning="joined")
_RELATIVE_BLOCK = replace(_PAPER, groups=("block",), gamma=1.0, strengths=(1e-4, 4e-4))
_RELATIVE_COMPONENT = replace(_PAPER, groups=("component",), gamma=1.0, strengths=(1e-6, 5e-7))

DEFAULT = "kl"
RECIPES = {
    DEFAULT: Recipe(
        Analysis(64, overlap=2, power=1, band_width=0.025, span=5, span_step=2),
        "kl",
        "universal",
        atoms=10,
        learn_iterations=40,
        fit_iterations=30,
        groups=("block",),
        gamma=1.0,
        strengths=(1e-3, 1e-3),
        background_atoms=6,
        background_start=10.0,
        adapt_iterations=6,
        choose=True,
    ),
    # El Badawy, Duong and Ozerov (2014)
    "joined": _JOINED,
    "ranked-time": replace(_JOINED, ranking="time"),
    "ranked-features": replace(_JOINED, ranking="features"),
    "universal": _PAPER,
    "universal-block": replace(_PAPER, groups=("block",), strengths=(128, 128), absolute=True),
    "universal-component": replace(_PAPER, groups=("component",), strengths=(64, 64), absolute=True),
    # El Badawy, Ozerov and Duong (2015). The strengths are its own, but for those of "block" and
    # "relative-block", where the choice of `training/strengths.py` is clearly better in cross-validation.
    "block": replace(_PAPER, groups=("block",), strengths=(1e-4, 1e-4)),
    "component": replace(_PAPER, groups=("component",), strengths=(1e-6, 2e-8)),
    "relative-block": replace(_RELATIVE_BLOCK, strengths=(2e-3, 2e-5)),
    "relative-component": _RELATIVE_COMPONENT,
    "relative-block-eq9": replace(_RELATIVE_BLOCK, inside=True),
    "relative-component-eq9": replace(_RELATIVE_COMPONENT, inside=True),
    "block-component": replace(_RELATIVE_BLOCK, groups=("block", "component")),
    # Virtanen, Raj, Gemmeke and Van hamme (2014)
    "asna": Recipe(
        Analysis(60, overlap=4, power=1), "kl", "clusters", 500, 12, strengths=(1.0, 1.0), absolute=True
    ),
}
