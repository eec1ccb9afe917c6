"""Predict the drum stem's SDR from how much of the music lies in bins that the mask is unsure of."""

from typing import Any

import numpy as np

from bgsnmf.bayes.model.segments import State
from bgsnmf.song.grid import SEGMENT_FRAMES, Grid
from bgsnmf.song.parameters import Parameters

LOW_HZ = 250
PREDICTORS = ("doubt", "low_doubt", "rest", "note", "peak")


def signs(grid: Grid, magnitudes: np.ndarray, mask: np.ndarray, parts: State) -> dict[str, np.ndarray]:
    """Energies (segment, frame), which add up over any stretch."""
    power = magnitudes**2 * grid.sizes
    low = grid.frequencies < LOW_HZ
    common, individual, note = (np.asarray(parts[space]) for space in ("common", "individual", "note"))
    drums, doubt = mask**2 * power, mask * (1 - mask) * power
    bins = {
        "drums": drums,
        "doubt": doubt,
        "low_doubt": doubt * low,
        "rest": (1 - mask) ** 2 * power,
        "note": drums * note / (common + individual + note + 1e-9),
        "peak": drums * mask**2,
    }
    return {name: values.sum(axis=2) for name, values in bins.items()}


def predictors(sums: dict[str, np.ndarray]) -> np.ndarray:
    """(..., predictor): one, and each energy over the drums' in dB."""
    floor = 1e-5 * (sums["drums"] + sums["rest"]) + 1e-300
    ratios = [10 * np.log10((sums[name] + floor) / (sums["drums"] + floor)) for name in PREDICTORS]
    return np.stack([np.ones_like(floor), *ratios], axis=-1)


def graded(p: Parameters, found: dict[str, np.ndarray], hop_seconds: float) -> dict[str, Any]:
    """From the `signs` of each frame: the predicted SDR of the whole and of each stretch of 3 s, in dB."""
    starts = np.arange(0, max(len(found["drums"]) - SEGMENT_FRAMES // 2, 1), SEGMENT_FRAMES)
    sums = {name: np.append(values.sum(), np.add.reduceat(values, starts)) for name, values in found.items()}
    whole, *stretches = (predictors(sums) @ p["grade"]).round(1).tolist()
    share = sums["drums"][0] / (sums["drums"][0] + sums["rest"][0] + 1e-300)
    return {
        "sdr": whole,
        "drum_share": round(float(share), 4),
        "times": (starts * hop_seconds).round(2).tolist(),
        "segment_sdr": stretches,
    }
