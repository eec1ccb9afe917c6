"""The bass's pitch and its mask, on spectra made for them."""

import jax
import numpy as np
import pytest

from bgsnmf.song import grid, parameters
from bgsnmf.song.lines import bass_line
from bgsnmf.song.lines.bass import BANDS

AT = grid.Grid.of(grid.analysis(44_100)[1])
HZ = AT.frequencies[:BANDS]
line_cues = jax.jit(bass_line.line_cues)


def partials(pitch, heights):
    return sum(h * np.exp(-((HZ - k * pitch) ** 2) / 160) for k, h in enumerate(heights, 1)) + 1e-3


@pytest.mark.parametrize("heights", [(1, 0.6, 0.3, 0.2), (0.5, 1, 0.6, 0.4)])
def test_the_line_is_followed_though_its_second_partial_is_the_strongest(heights):
    line = np.repeat([49.0, 73.4, 55.0, 98.0], 20)
    bass = np.float32([partials(pitch, heights) for pitch in line])
    cues = line_cues(parameters.current(), HZ, AT.widths[:BANDS], bass, bass, np.ones(80, np.float32))
    found = 70 * np.exp(cues["pitch"][:, 0])
    np.testing.assert_allclose(found[10::20], line[10::20], rtol=0.04)


def test_a_sound_that_joins_one_of_several_like_notes_is_not_predicted():
    bass = np.float32([partials(55, (1, 0.6, 0.3, 0.2))] * 80)
    rest, third = bass.copy(), np.abs(HZ - 165).argmin()
    rest[30:40, third] += 2
    cues = line_cues(parameters.current(), HZ, AT.widths[:BANDS], rest, bass, np.ones(80, np.float32))
    for name in ("timbre", "same_note"):
        assert cues[name][35, third] < cues[name][10, third] - 1
