import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sounds import hiss, hum

import bgsnmf
from bgsnmf.audio.recording import from_array
from bgsnmf.tasks.stream import gather, own_frames, plan

JOBS = {
    "separate": lambda x, rate: bgsnmf.separate(x, rate, preset="fast"),
    "blind": lambda x, rate: bgsnmf.blind(x, rate, preset="fast"),
    "extract": lambda x, rate: bgsnmf.extract(
        x, rate, {"a": hum(0, 0.5, rate), "b": hiss(0, 0.5, rate)}, preset="fast"
    ),
}


@given(st.integers(1, 12_000))
@example(1001)
@example(1901)
def test_blocks_that_disagree_are_crossfaded_without_a_seam(frames):
    shares = itertools.cycle([0.0, 1.0])
    blocks = plan(frames, 1000, 100)

    def fit(audio, block, progress):
        share = next(shares)
        return lambda: np.stack([share * audio, (1 - share) * audio])

    result = gather(from_array(np.ones(frames), 8000), SimpleNamespace(blocks=blocks, fit=fit))[..., 0]
    np.testing.assert_allclose(result.sum(axis=0), 1, atol=1e-6)
    assert np.abs(np.diff(result)).max(initial=0) < 0.02
    assert len({block.stop - block.start for block in blocks}) == 1
    assert sum(own_frames(block, 1, block.stop - block.start).sum() for block in blocks) == frames


@pytest.mark.parametrize("job", JOBS)
@settings(max_examples=12)
@given(
    frames=st.sampled_from([1, 100, 5119]),
    channels=st.sampled_from([(), (1,), (2,), (6,)]),
    rate=st.sampled_from([8000, 192_000]),
    level=st.sampled_from([0, 1e-8, 1, 32768]),
    offset=st.sampled_from([0, 5]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
@example(frames=1, channels=(), rate=192_000, level=1, offset=0, dtype=np.float32)
@example(frames=5119, channels=(6,), rate=8000, level=1e-8, offset=5, dtype=np.float32)
@pytest.mark.filterwarnings("ignore::bgsnmf.InputWarning")
def test_stems_are_finite_shaped_like_the_input_and_add_up(job, frames, channels, rate, level, offset, dtype):
    audio = dtype(level * (np.random.default_rng(frames).normal(size=(frames, *channels)) + offset))
    stems = np.stack(list(JOBS[job](audio, rate).stems.values()))
    assert stems.shape[1:] == audio.shape and stems.dtype == dtype
    assert np.abs(stems).max() <= 20 * level
    np.testing.assert_allclose(stems.sum(axis=0), audio, atol=1e-5 * level)
