import itertools

import numpy as np
import pytest
from sounds import RATE, hiss, hum

import bgsnmf
from bgsnmf.solvers.group_is import regrouped
from bgsnmf.tasks.blind.solo import best_path
from bgsnmf.tasks.blind.solos import solo_frames
from bgsnmf.tasks.scores import matching, si_sdr


def during(audio, start, stop):
    time = np.arange(len(audio)) / RATE
    return audio * ((time >= start) & (time < stop))


@pytest.mark.parametrize(("method", "exponent"), [("solo", 1), ("solo", 0.5), ("gis", 1)])
def test_two_sources(method, exponent):
    overlap = method == "solo"
    first, second = during(hiss(0, 6, band=(200, 700)), 0, 3 + overlap), during(hiss(1, 6), 3 - overlap, 6)
    result = bgsnmf.blind(first + second, RATE, method=method, exponent=exponent, atoms=3 if overlap else 1)
    assert si_sdr(first, result.stems["source1"]) > 10 and si_sdr(second, result.stems["source2"]) > 10
    np.testing.assert_allclose(
        list(result.activity.values()), [[(0, 3 + overlap)], [(3 - overlap, 6)]], atol=0.2
    )
    assert 0 < result.chosen["ks_statistic"] < 1


def test_three_sources():
    truth = {
        "a": during(hum(0, 9), 0, 3.5),
        "b": during(hiss(0, 9), 3, 6.5),
        "c": during(hiss(1, 9, band=(600, 900)), 6, 9),
    }
    stems = bgsnmf.blind(sum(truth.values()), RATE, 3).stems
    assert min(si_sdr(truth[name], stems[found]) for name, found in matching(stems, truth).items()) > 10


def test_a_source_keeps_its_identity_through_a_long_rest():
    first, second = during(hum(0, 100), 0, 30) + during(hum(0, 100), 85, 100), during(hiss(0, 100), 25, 90)
    stems = bgsnmf.blind(first + second, RATE, preset="fast").stems
    assert si_sdr(first, stems["source1"]) > 15


@pytest.mark.parametrize(
    "options", [{"sources": 1}, {"atoms": 0}, {"exponent": 2}, {"offset": 0}, {"sparsity": -1}]
)
def test_bad_settings(options):
    with pytest.raises(bgsnmf.InputError, match=next(iter(options))):
        bgsnmf.blind(hum(0), RATE, **options)


def test_the_statistic_is_small_where_the_model_holds_though_the_channels_differ():
    mix = during(hiss(0, 6, band=(200, 700)), 0, 3) + during(hiss(1, 6, band=(900, 1400)), 3, 6)
    assert bgsnmf.blind(mix[:, None] * [0.3, 1], RATE, method="gis", atoms=1).chosen["ks_statistic"] < 0.03


def test_the_papers_random_start_is_still_there():
    first, second = during(hiss(0, 6, band=(200, 700)), 0, 3), during(hiss(1, 6), 3, 6)
    assert (
        si_sdr(
            first, bgsnmf.blind(first + second, RATE, method="gis", atoms=1, start="random").stems["source1"]
        )
        > 10
    )


def test_the_best_path_is_that_of_brute_force():
    costs = np.random.default_rng(0).random((7, 3))
    paths = np.array(list(itertools.product(range(3), repeat=7)))
    totals = costs[np.arange(7), paths].sum(axis=1) + 0.3 * np.count_nonzero(np.diff(paths), axis=1)
    np.testing.assert_array_equal(best_path(costs, 0.3), paths[totals.argmin()])


def test_regrouping_joins_the_atoms_that_sound_together():
    rng, owners = np.random.default_rng(0), np.array([0, 1, 2, 2, 0, 1])
    weights = rng.exponential(size=(6, 90)) * (owners[:, None] == np.arange(90) // 30)
    order = regrouped(weights, bgsnmf.FrameSparsity([0, 0, 1, 1, 2, 2], 1, 0.01))
    assert not np.diff(owners[order].reshape(3, 2)).any()


def test_a_long_solo_is_taken_whole_and_a_short_one_alone():
    first = np.r_[np.ones(250), np.full(630, 0.5), np.zeros(120)] + np.random.default_rng(0).normal(
        0, 0.01, 1000
    )
    long, short = solo_frames(np.stack([first, 1 - first]), 0.1)
    assert np.array_equal(np.flatnonzero(long), range(250))
    assert np.array_equal(np.flatnonzero(short), range(880, 1000))


@pytest.mark.parametrize(("method", "power"), [("solo", 1), ("gis", 2)])
def test_each_source_has_its_factors_in_the_units_of_the_input(method, power):
    audio = np.r_[hum(0, 3), hiss(0, 3)]
    quiet, loud = (bgsnmf.blind(gain * audio, 8000, method=method, preset="fast") for gain in (1, 4))
    bases, weights, hz, times = quiet.subspaces["source1"]
    assert np.average(hz, weights=weights.sum(axis=1) @ bases[0, :, 0]) < 700
    assert weights.shape == (10, len(times)) and times[-1] == pytest.approx(6, abs=0.03)
    assert loud.subspaces["source1"].weights.sum() == pytest.approx(4**power * weights.sum(), rel=0.01)
