import numpy as np
import pytest

import bgsnmf

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 40_000))


def test_known_values():
    halved = bgsnmf.score({"a": (A + B) / 2, "b": B + 0.1 * A + 0.01 * NOISE}, {"a": A, "b": B}, 8000)
    assert (halved["a"]["sdr"], halved["a"]["si_sdr"]) == pytest.approx((3.01, 0), abs=0.1)
    assert (halved["b"]["bss_sir"], halved["b"]["bss_sar"]) == pytest.approx((20, 40), abs=0.3)


def test_stems_of_other_names_are_matched_and_phase_is_nothing_to_the_papers_sir():
    scores = bgsnmf.score({"source1": -0.9 * B, "source2": A + 0.1 * NOISE}, {"a": A, "b": B}, 8000)
    assert [row["estimate"] for row in scores.values()] == ["source2", "source1"]
    assert scores["b"]["paper_sir"] == pytest.approx(20) and scores["b"]["sdr"] < 0


def test_a_silent_stem_and_stems_that_do_not_fit():
    assert bgsnmf.score({"a": 0 * A}, {"a": A}, 8000)["a"]["sdr"] == 0
    with pytest.raises(bgsnmf.InputError, match="differ"):
        bgsnmf.score({"a": A[1:]}, {"a": A}, 8000)
    with pytest.raises(bgsnmf.InputError, match="too few"):
        bgsnmf.score({"a": A}, {"a": A, "b": B}, 8000)
