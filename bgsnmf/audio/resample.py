"""Change of sample rate."""

import numpy as np
import soxr


def resample(samples: np.ndarray, rate: int, new_rate: int) -> np.ndarray:
    """Resample (frames, channels). At least one frame comes back."""
    if rate == new_rate:
        return samples
    result = soxr.resample(np.ascontiguousarray(samples), rate, new_rate)
    return result if len(result) else samples[:1]
