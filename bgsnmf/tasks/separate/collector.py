"""Join the chains of a recording's blocks into one posterior.

Given the bases carried into it, each block is a model of its own. Sums over blocks are therefore
draws for the whole recording, and what belongs to a block's common bases gets a `block` dimension.
"""

from collections import defaultdict

import numpy as np

from bgsnmf.bayes import inference_data
from bgsnmf.bayes.chains import in_units, relevance
from bgsnmf.bayes.diagnostics import diagnose
from bgsnmf.bayes.segments import end_to_end
from bgsnmf.tasks.findings import Findings, Map, Subspace
from bgsnmf.tasks.separate.method import BlockFit, Method

NAMES = ("rhythmic", "harmonic")
TOTALS = ("total_log_likelihood", "source_energy")
SHAPED_DIMENSIONS = {
    "common_bases": ["common", "lag", "bump"],
    "individual_weights": ["segment", "individual", "knot"],
    "noise_precision": ["segment"],
}


class Collector:
    def __init__(self, method: Method, thinning: int, detail_seconds: float) -> None:
        self.method, self.thinning, self.detail_seconds = method, thinning, detail_seconds
        self.dimensions = dict(inference_data.DIMENSIONS)
        self.draws: dict[str, list[np.ndarray]] = defaultdict(list)
        self.factors: dict[str, list[np.ndarray]] = defaultdict(list)
        self.kept: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, fit: BlockFit, scale: float, start_seconds: float, own: np.ndarray) -> None:
        """Keep what is wanted of one block. `own` marks its frames that no other block reports."""
        run, method, kept = fit.chains, self.method, self.kept
        assert run is not None
        times = start_seconds + method.stft.hop_seconds * np.arange(len(own))
        segments = times[:: method.segment_frames]
        if "noise_precision" in run.draws:
            self.dimensions |= SHAPED_DIMENSIONS
        for values, store in ((in_units(run.draws, scale), self.draws), (run.factors, self.factors)):
            for name, value in values.items():
                dimensions = self.dimensions[name]
                value = value.reshape(value.shape[: 2 + len(dimensions)])
                store[name].append(
                    value[:, :, : len(segments)] if "segment" in dimensions else value[:, :, None]
                )
        shares = relevance(run.factor_means)
        kept["segments"].append(segments)
        kept["common_relevance"].append(shares["common"][:, None])
        kept["individual_relevance"].append(shares["individual"][:, : len(segments)])
        if start_seconds < self.detail_seconds:
            frames = np.flatnonzero(own)
            kept["times"].append(times[frames])
            kept["uncertainty"].append(fit.deviation.reshape(-1, fit.mask.shape[2])[frames] * (scale > 0))
            kept["common_bases"].append(run.factor_means["common_bases"][:1].copy())
            kept["individual_bases"].append(run.factor_means["individual_bases"][0, : len(segments)].copy())
            for name in ("common_weights", "individual_weights"):
                kept[name].append(end_to_end(run.factor_means[name][0]).T[frames] * scale)

    def _joined(self, store: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
        joined = {name: np.concatenate(values, axis=2) for name, values in store.items()}
        return {
            name: value.sum(axis=2, dtype=float) if name in TOTALS else value
            for name, value in joined.items()
        }

    def findings(self) -> Findings:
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
        posterior = inference_data.to_arviz(
            draws, self._joined(self.factors), self.thinning, coordinates, dimensions
        )
        spaces, detailed = ("common", "individual"), "times" in kept
        return Findings(
            diagnostics=diagnose(draws),
            posterior=posterior,
            relevance={space: kept[f"{space}_relevance"] for space in spaces},
            uncertainty=Map(kept["uncertainty"].T, hz, kept["times"]) if detailed else None,
            subspaces={
                s: Subspace(kept[f"{s}_bases"], kept[f"{s}_weights"].T, hz, kept["times"]) for s in spaces
            }
            if detailed
            else None,
        )
