"""What the two methods of `blind` share: the analysis, and the powers that they learn from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bgsnmf.solvers import group_is
from bgsnmf.solvers.multiplicative import Factors
from bgsnmf.solvers.penalties import FrameSparsity
from bgsnmf.spectral.bands import Bands
from bgsnmf.support.arrays import bucket, pad_to

NOISE_FLOOR = 1e-5  # of the mean: IS would otherwise fit inaudible bins as keenly as loud ones


@dataclass(frozen=True, eq=False)
class Heard:
    """Excerpts of a recording. Powers are (frame, band), and have a mean of one over all excerpts."""

    powers: list[np.ndarray]
    one_channel: np.ndarray  # all excerpts, end to end
    bands: Bands
    hop_seconds: float

    @property
    def power(self) -> np.ndarray:
        return np.concatenate(self.powers)

    def ks_statistic(self, model: np.ndarray) -> float:
        """Power over `model` is Exponential(1) only in single bins of one channel, above the noise floor."""
        single = np.flatnonzero(self.bands.sizes == 1)[1:]  # the bin at 0 Hz is real
        own, both = self.one_channel[:, single], self.power[:, single]
        model = model[: len(own), single]
        ratios = own * (both.sum(axis=0) / (own.sum(axis=0) + 1e-30)) / (model + 1e-30)
        return group_is.exponential_distance(ratios[model > 100 * NOISE_FLOOR])


def padded(values: np.ndarray) -> np.ndarray:
    """(frame, band) as (band, frame) above the noise floor, at a length that shares compiled code."""
    return pad_to(values.T.astype(np.float32) + np.float32(NOISE_FLOOR), bucket(len(values), 64), axis=1)


class Learner(ABC):
    """One set of atoms serves every block, so a source keeps its identity however long it rests."""

    groups: np.ndarray  # each atom's source
    penalty: FrameSparsity
    levels: np.ndarray  # (source, frame, band): each source's power in the excerpts

    power: int  # the factors describe the amplitude to this power

    def parts(self, fit: Factors) -> np.ndarray:
        """Each source's part of the model, as (source, frame, band)."""
        sources = self.groups == np.unique(self.groups)[:, None]
        return np.stack([fit.weights[own].T @ fit.atoms[:, own].T for own in sources])

    @abstractmethod
    def fit(self, power: np.ndarray | None) -> tuple[np.ndarray, Factors]:
        """The masks (source, frame, band) and one start's factors. None stands for the excerpts."""
