"""The known components of a fit: their entries as they were given, and what the cohort made of them."""

from typing import NamedTuple

import numpy as np

LEARNT = -1  # in the place of a row of the catalogue


class Catalogue(NamedTuple):
    entries: np.ndarray  # (known component, feature), at the scale in which they were given
    opportunities: np.ndarray  # (feature,): the table sees any component times these
    spread: float = 0.0  # of the deviations from the entries. At zero, the entries were held exactly.
    temperature: float = 1.0  # the log likelihood was divided by this

    @property
    def as_seen(self) -> np.ndarray:
        """The entries in the table's terms."""
        return self.entries * self.opportunities

    def reported(self, profiles: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Profiles (..., component, feature) in the catalogue's terms, from the table's. Each sums to one.

        `rows` has the entry of each, or LEARNT. The known ones get their entries back.
        """
        if not self.spread and (self.opportunities == 1).all():
            return profiles
        factors = np.divide(1, self.opportunities, np.zeros(profiles.shape[-1]), where=self.opportunities > 0)
        profiles = profiles * (factors / factors.max()).astype(profiles.dtype)
        is_known = rows != LEARNT
        profiles[..., is_known, :] = self.entries[rows[is_known]]
        return profiles / profiles.sum(axis=-1, keepdims=True)

    def proportions(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From weights (..., component) in the table's units.

        A learnt component has its share of the signal. The known ones share the rest by the multiples of
        their entries that the sample holds.
        """
        is_known = rows != LEARNT
        amounts = weights.astype(float)
        multiples = amounts[..., is_known] / self.as_seen.sum(axis=1)[rows[is_known]]
        signal = amounts[..., is_known].sum(axis=-1, keepdims=True)
        amounts[..., is_known] = signal * (multiples / (multiples.sum(axis=-1, keepdims=True) + 1e-300))
        totals = amounts.sum(axis=-1, keepdims=True)
        return amounts / (totals + 1e-300)
