import numpy as np
import pytest

from bgsnmf.song.drums.hits import BEFORE, RATE, find_hits
from bgsnmf.song.drums.low_band import refined as refine
from bgsnmf.song.drums.repeats import averaged_hits, like_hits
from bgsnmf.song.drums.resolutions import resplit
from bgsnmf.song.parameters import current
from bgsnmf.tasks.scores import sdr


def refined(stems, rate):
    return refine(current(), stems, rate, 8 * rate)


def kicks_and_bass(rate, seconds=8):
    """The kicks, the bass, and an estimate of the kicks into which the bass leaks at each hit."""
    time = np.arange(int(seconds * rate)) / rate
    age = (time + 0.25) % 0.5
    decay = np.exp(-age / 0.06)
    kicks = 4 * np.sin(2 * np.pi * 60 * age) * decay
    bass = sum(np.sin(2 * np.pi * hz * time) for hz in (83.3, 124.6, 166.9))
    return (each[:, None].astype(np.float32) for each in (kicks, bass, kicks + 0.8 * bass * decay))


def first_stems(rate, seconds=8):
    kicks, bass, estimate = kicks_and_bass(rate, seconds)
    return np.stack([estimate, kicks + bass - estimate])


def test_hits_are_found_and_matched_to_their_kind():
    time = np.arange(RATE // 4) / RATE
    low, high = (np.sin(2 * np.pi * hz * time) * np.exp(-time / 0.04) for hz in (70, 190))
    hits = find_hits(np.pad(np.tile(np.r_[low, high], 4), 1000))
    np.testing.assert_allclose(hits.onsets + BEFORE, 1000 + len(time) * np.arange(8), atol=RATE / 100)
    kinds = np.round((hits.starts[:, :3] - hits.onsets[0]) / len(time)) % 2
    np.testing.assert_array_equal(kinds, np.arange(8)[:, None] % 2 * np.ones(3))
    assert find_hits(np.pad(np.r_[low, high], 1000)) is None


def test_each_step_removes_leaked_bass():
    kicks, bass, estimate = (each.T for each in kicks_and_bass(RATE))
    split = np.asarray(resplit(current(), kicks + bass, estimate))
    assert sdr(kicks, split) > sdr(kicks, estimate) + 3
    assert (
        sdr(kicks, averaged_hits(current(), kicks + bass, split, like_hits(kicks + bass, split)))
        > sdr(kicks, split) + 1
    )


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_refined_stems_are_better_and_keep_their_sum(rate):
    pan = np.float32([1, -0.5, 0])
    kicks, before = next(kicks_and_bass(rate)) * pan, first_stems(rate) * pan
    after = refined(before.copy(), rate)
    assert sdr(kicks, after[0]) > sdr(kicks, before[0]) + 3
    np.testing.assert_allclose(after.sum(axis=0), before.sum(axis=0), atol=1e-5)
    assert not after[..., 2].any()


def test_nothing_spills_into_a_silence():
    stems = first_stems(8000)
    stems[:, 18_200:30_000] = 0  # from the middle of a hit
    assert np.abs(refined(stems, 8000)[:, 18_300:29_900]).max() < 1e-7


def test_the_level_does_not_matter():
    stems = first_stems(8000)
    np.testing.assert_allclose(refined(stems * 1e-8, 8000) * 1e8, refined(stems, 8000), atol=1e-2)


@pytest.mark.parametrize("stems", [np.zeros((2, 8000, 1)), np.ones((2, 8000, 1)), first_stems(8000, 0.4)])
def test_silent_constant_and_short_stems_stay(stems):
    np.testing.assert_array_equal(refined(stems.copy(), 8000), stems)
