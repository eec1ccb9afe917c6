"""Find where a source sounds in one block, so that the rest of it can be left alone.

A source that is found in the block's quiet moments is steady, and sounds throughout. For any other, atoms of
the rest are learnt where it seems absent. Its weights in each frame are then one group under the logarithmic
penalty of GIS-NMF, and it sounds where that group lowers the divergence by enough.
`training/presence.py` fits the odds of both decisions.
"""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.special import kl_div

from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors, improved
from bgsnmf.solvers.penalties import FrameSparsity, Penalty
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.arrays import bucket, pad_to
from bgsnmf.tasks.blind.solo import best_path

FILE = Path(__file__).with_name("presence.json")
REST_ATOMS, ITERATIONS, ROUNDS = 32, 15, 3
FEWEST_FRAMES = 16  # outside the marks. Fewer say nothing.
HALF_SECOND, THREE_SECONDS, SPANS = 15, 90, (3, 7, 15, 45)  # in frames
STRENGTH, OFFSET = 0.02, 0.1  # of the penalty, per feature


class Print(NamedTuple):
    """What the marks show of a source, in the units of the block's data."""

    column: np.ndarray  # its mean
    swing: float  # the standard deviation of its log level


class Presence(NamedTuple):
    is_sounding: np.ndarray  # (frame,)
    fit: Factors | None  # the source's atoms and then the rest's; None for a steady source


def _fit(data: np.ndarray, start: Factors, learns: bool, penalties: tuple[Penalty, ...] = ()) -> Factors:
    """Frames of zeros take no part."""
    size = bucket(data.shape[1], 64)
    padded = start._replace(weights=pad_to(start.weights * data.any(axis=0), size, 1))
    atoms, weights = improved(
        pad_to(data, size, 1), padded, "kl", ITERATIONS, free=learns, penalties=penalties
    )
    return Factors(atoms, weights[:, : data.shape[1]])


def _smooth(values: np.ndarray, frames: int) -> np.ndarray:
    return np.maximum(uniform_filter1d(values, frames), 0)


class Search:
    """`data` is (feature, frame) at mean one, and `is_open` tells the frames that no mark covers.

    `share` is the source's share of each frame, in the fit that takes it to sound everywhere.
    """

    def __init__(
        self,
        data: np.ndarray,
        atoms: np.ndarray,
        is_open: np.ndarray,
        share: np.ndarray,
        marked: Print | None,
    ) -> None:
        self.data = data
        self.atoms = atoms
        self.marked = marked
        self.rng = np.random.default_rng(0)
        self.mass, self.share = data.mean(axis=0, dtype=float), share
        self.is_open = is_open & (self.mass > 1e-4)  # digital silence says nothing
        self.usual = self.mass[self.is_open].mean() if self.is_open.any() else 1.0
        alone = _fit(data, self._start(atoms), False)
        self.misfit = np.log(self._divergence(alone) / (self.mass + 1e-6) + 0.01)

    def _start(self, atoms: np.ndarray) -> Factors:
        return Factors(atoms, random_weights(self.rng, self.data, atoms.shape[1]))

    def _divergence(self, fit: Factors) -> np.ndarray:
        return kl_div(self.data, fit.atoms @ fit.weights + np.float32(1e-6)).mean(axis=0, dtype=float)

    @cached_property
    def _room(self) -> np.ndarray:
        """The log level of each frame against the marks', in the bands in which the source is loud."""
        assert self.marked is not None
        ratios = np.log(self.data / (self.marked.column[:, None] + 1e-9) + 1e-3)
        return np.average(np.minimum(ratios, 0.5), 0, self.marked.column**2)

    def steady_cues(self) -> np.ndarray:
        """How loud the quiet moments are, and how well the source alone explains them.

        Under a rest that never pauses, it is the source's share that tells.
        """
        mass, misfit = self.mass[self.is_open], self.misfit[self.is_open]
        is_quiet = mass <= np.quantile(mass, 0.15)
        cues = [
            1,
            np.log(mass[is_quiet].mean() / self.usual),
            np.log(mass.min() / self.usual + 0.01),
            misfit[is_quiet].mean(),
            minimum_filter1d(misfit, THREE_SECONDS).max(),
            *np.log(np.quantile(_smooth(self.share[self.is_open], HALF_SECOND), (0.1, 0.5)) + 0.01),
        ]
        if self.marked:
            room, swing = self._room[self.is_open], self.marked.swing
            cues += [*np.quantile(room, (0.05, 0.25)), np.log(swing + 0.1)]
        return np.array(cues, float)

    def fitted(self, is_trusted: np.ndarray) -> tuple[Factors, np.ndarray]:
        """The fit of both, and the cues (frame, cue). It is known to sound in the trusted frames."""
        data = self.data
        count = self.atoms.shape[1]
        is_open = self.is_open & ~is_trusted
        is_open = is_open if is_open.sum() >= FEWEST_FRAMES else self.is_open
        worst = minimum_filter1d(_smooth(np.exp(self.misfit), 5), HALF_SECOND // 2)
        is_absent = is_open & (worst >= np.median(worst[is_open]))
        rest = self._start(random_atoms(self.rng, data * is_absent, REST_ATOMS))
        penalty = FrameSparsity([0] * count + [-1] * REST_ATOMS, STRENGTH * len(data), OFFSET * len(data))
        for _ in range(ROUNDS):
            atoms = _fit(data * is_absent, rest, True).atoms
            rest = _fit(data, self._start(atoms), False)
            own = self._start(self.atoms).weights
            first = Factors(np.hstack([self.atoms, atoms]), np.vstack([0.3 * own, 0.7 * rest.weights + 1e-6]))
            both = _fit(data, first, False, (penalty,))
            without = self._divergence(_fit(data, rest, False))
            left = self._divergence(both)
            gain = np.maximum(without - left, 0)
            lasting = _smooth(gain, HALF_SECOND)
            stands_out = lasting > 4 * np.quantile(lasting[is_open], 0.4) + 1e-3 * self.usual
            is_absent = is_open & ~maximum_filter1d(stands_out, 5)
            is_absent = is_absent if is_absent.sum() >= FEWEST_FRAMES else is_open
        part = both.weights[:count].sum(axis=0) / len(data)
        cues = [
            np.ones(len(gain)),
            np.full(len(gain), np.log(np.median(lasting[is_open]) / self.usual + 1e-4)),
        ]
        for span in SPANS:
            cues += [
                np.log(_smooth(gain, span) / self.usual + 1e-3),
                np.log(_smooth(gain, span) / (_smooth(left, span) + 1e-4 * self.usual) + 0.02),
                np.log(_smooth(part, span) / (_smooth(self.mass, span) + 0.05 * self.usual) + 0.02),
            ]
        if self.marked:
            cues += [uniform_filter1d(self._room, 3), minimum_filter1d(self._room, HALF_SECOND)]
        return both, np.stack(cues, axis=1)


def sounding(odds: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The best path through the frames. `path` is the least log odds, a change's cost, and a widening."""
    least, change, widening = path
    is_on = best_path(np.stack([0 * odds, least - odds], axis=1), change) > 0
    return maximum_filter1d(is_on, 2 * round(float(widening)) + 1)


def presence(p: Parameters, search: Search, is_trusted: np.ndarray) -> Presence:
    kind = "marked" if search.marked else "given"
    if search.is_open.sum() < FEWEST_FRAMES or search.steady_cues() @ p[f"{kind}.steady"] > 0:
        return Presence(np.ones(len(is_trusted), bool), None)
    fit, cues = search.fitted(is_trusted)
    return Presence(sounding(cues @ p[f"{kind}.frames"], p[f"{kind}.path"]) | is_trusted, fit)
