"""Join the chains of a recording's blocks into one posterior.

Each block is a model of its own. Sums over blocks are therefore draws for the whole recording, and what
belongs to a block's common bases gets a `block` dimension.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from bgsnmf.bayes.model.segments import is_shared
from bgsnmf.bayes.reading import inference_data
from bgsnmf.bayes.reading.diagnostics import IDENTIFIED, MOST_OTHER_R_HAT, diagnose, judge, slow_sites
from bgsnmf.bayes.reading.summaries import Arrays, in_units, relevance
from bgsnmf.tasks.findings import Findings, Map
from bgsnmf.tasks.separate.method import BlockFit, Method

NAMES = ("rhythmic", "harmonic")
TOTALS = ("total_log_likelihood", "source_energy")
SHAPED_DIMENSIONS = {
    "common_bases": ["common", "lag", "bump"],
    "individual_weights": ["segment", "individual", "knot"],
    "noise_precision": ["segment"],
    "note_bases": ["note", "note_lag", "feature"],
    "note_weights": ["segment", "note", "note_knot"],
    **inference_data.hyperparameter_dimensions("note"),
}
CELLS = 96  # of each block, whose likelihood and predictions the posterior holds


def watched_cells(method: Method, own: np.ndarray) -> np.ndarray:
    """(3, cell): the segment, frame and band of a fixed random few among a block's own frames."""
    frames = np.flatnonzero(own) if own.any() else np.zeros(1, int)
    bands = len(method.bands.sizes)
    count = len(frames) * bands
    frame, band = np.divmod(np.sort(np.random.default_rng(0).choice(count, CELLS, count < CELLS)), bands)
    return np.array([*np.divmod(frames[frame], method.segment_frames), band], np.int32)


class Collector:
    def __init__(self, method: Method, thinning: int, detail_seconds: float, posterior: bool) -> None:
        """Without the `posterior`, it keeps only the draws that the verdict needs."""
        self.posterior = posterior
        self.method, self.thinning, self.detail_seconds = method, thinning, detail_seconds
        self.dimensions = dict(inference_data.DIMENSIONS)
        self.draws: dict[str, list[np.ndarray]] = defaultdict(list)
        self.factors: dict[str, list[np.ndarray]] = defaultdict(list)
        self.cells: list[inference_data.Cells] = []
        self.sweeps: list[int] = []
        self.kept: dict[str, list[np.ndarray]] = defaultdict(list)

    def has_converged(self, segments: int, scale: float, draws: Arrays) -> bool:
        """Whether a block's draws meet the limits, alone and added to the blocks before that met them."""
        own = {
            name: x[:, :, :segments] if name not in TOTALS else x
            for name, x in in_units(draws, scale).items()
            if name in IDENTIFIED
        }
        if not own["source_energy"].any():
            return True
        earlier = {
            name: np.sum(self.draws[name], axis=0, dtype=float)[:, : own[name].shape[1], 0]
            for name in TOTALS
            if self.draws.get(name)
        }
        if not judge(own).converged:
            return False
        if not earlier or not judge(earlier).converged:
            return True
        return judge({name: x + own[name] for name, x in earlier.items()}).converged

    def add(self, fit: BlockFit, start_seconds: float, own: np.ndarray) -> None:
        """Keep what is wanted of one block. `own` marks its frames that no other block reports."""
        run, method, kept, scale = fit.chains, self.method, self.kept, fit.scale
        assert run is not None
        times = start_seconds + method.stft.hop_seconds * np.arange(len(own))
        segments = times[:: method.segment_frames]
        if "noise_precision" in run.records:
            self.dimensions |= SHAPED_DIMENSIONS
        records = in_units(run.records, scale)
        lp, value, mean, deviation = (
            records.pop(name) for name in ("lp", "cell_value", "cell_mean", "cell_deviation")
        )
        if self.posterior:
            segment, frame, band = watched_cells(method, own)
            places = times[segment * method.segment_frames + frame], method.bands.frequencies[band]
            self.cells.append(inference_data.Cells(lp, value, mean, deviation, scale, *places))
        for values, store in ((records, self.draws), (run.factors, self.factors)):
            for name in values if self.posterior else values.keys() & IDENTIFIED:
                dimensions = self.dimensions[name]
                value = values[name].reshape(values[name].shape[: 2 + len(dimensions)])
                store[name].append(
                    value[:, :, : len(segments)] if "segment" in dimensions else value[:, :, None]
                )
        shares = relevance(run.factor_means)
        kept["segments"].append(segments)
        self.sweeps.append(run.sweeps)
        for space, share in shares.items():
            kept[f"{space}_relevance"].append(
                share[:, None] if is_shared(space) else share[:, : len(segments)]
            )
        if start_seconds < self.detail_seconds:
            frames = np.flatnonzero(own)
            kept["times"].append(times[frames])
            kept["uncertainty"].append(fit.deviation.reshape(-1, fit.mask.shape[2])[frames] * (scale > 0))

    def _joined(self, store: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
        joined = {name: np.concatenate(values, axis=2) for name, values in store.items()}
        return {
            name: value.sum(axis=2, dtype=float) if name in TOTALS else value
            for name, value in joined.items()
        }

    def findings(self) -> Findings:
        """ArviZ takes seconds to import, so the posterior is built on first use."""
        kept = {
            name: np.concatenate(values, axis=int("relevance" in name)) for name, values in self.kept.items()
        }
        dimensions = {
            name: names if name in TOTALS or "segment" in names else ["block", *names]
            for name, names in self.dimensions.items()
        }
        hz = self.method.bands.frequencies
        coordinates = {"source": list(NAMES), "segment_start": ("segment", kept["segments"]), "feature": hz}
        draws = self._joined(self.draws)
        posterior = partial(
            inference_data.to_arviz,
            draws,
            self._joined(self.factors),
            self.thinning,
            coordinates,
            dimensions,
            self.cells,
        )
        spaces = [name.removesuffix("_relevance") for name in kept if "relevance" in name]
        detailed = "times" in kept
        diagnostics = diagnose(draws)
        if diagnostics.converged and (slow := slow_sites(draws)):
            diagnostics = diagnostics.noting(f"But R-hat is over {MOST_OTHER_R_HAT} for {', '.join(slow)}.")
        return Findings(
            diagnostics=diagnostics,
            posterior=posterior if self.posterior else None,
            chosen={"sweeps": max(self.sweeps)},
            relevance={space: kept[f"{space}_relevance"] for space in spaces},
            uncertainty=Map(kept["uncertainty"].T, hz, kept["times"]) if detailed else None,
        )
