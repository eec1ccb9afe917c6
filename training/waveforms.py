"""The stage that fits the refinement of the low band, on the stems that the fitted mask gives."""

from functools import cache

import jax
import numpy as np
import remix
from descent import Stage
from masks import decibels

from bgsnmf.song.drums import hits
from bgsnmf.song.drums.low_band import low_band, trusted_change
from bgsnmf.song.drums.repeats import averaged_hits, like_hits
from bgsnmf.song.drums.resolutions import resplit
from bgsnmf.support.arrays import pad_to
from bgsnmf.tasks.separate.song_method import EFFORTS, SongMethod

CASES = 50  # of each fold
FIRST = 10_000  # their numbers are not those of the masks' cases


def cases(data, work, folds, values):
    """A function that draws a case: a whole block of one channel, without repeats, as those would help."""
    method = SongMethod(remix.RATE, EFFORTS["fast"], "weights", values=values)
    length = method.block_samples * hits.RATE // remix.RATE + 2

    @cache
    def case(fold, number):
        songs = remix.songs_in(data)
        stems = remix.draw(songs, work, fold, FIRST + number, method.block_samples, repeat=False)[:3]
        drums, mixture = (x[:, :1] for x in (stems[0], sum(stems)))
        view = method.spectrogram(mixture, False, False)
        estimate = view.split(method.fit(jax.random.key(number), view, None).mask)[0]
        level = low_band(mixture, 1, remix.RATE).std() + 1e-9
        low = [pad_to(low_band(x, level, remix.RATE), length, axis=1) for x in (mixture, estimate, drums)]
        error, stem, whole = (
            np.square(x / level).sum() * hits.RATE / remix.RATE for x in (drums - estimate, drums, mixture)
        )
        beyond = max(error - np.square(low[1] - low[2]).sum(), 0)
        likes = like_hits(low[0], np.asarray(resplit(values, *low[:2])))
        return likes and (*low, likes, np.float32([beyond, stem, whole]))

    def draw(rng):
        while not (found := case(rng.choice(folds), rng.integers(CASES))):
            pass
        return found

    return draw


def low_band_loss(p, key, case):
    mixture, estimate, drums, likes, (beyond, stem, whole) = case
    better = averaged_hits(p, mixture, resplit(p, mixture, estimate), likes)
    return decibels(
        ((estimate + trusted_change(p, estimate, better) - drums) ** 2).sum() + beyond, stem, whole
    )


LOW_BAND = Stage("low band", ("resplit.", "repeats.", "low_band."), low_band_loss, 100, 3, 0.03)
