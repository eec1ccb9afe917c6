import numpy as np
import pytest
from sounds import RATE, hiss, hum

import bgsnmf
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
