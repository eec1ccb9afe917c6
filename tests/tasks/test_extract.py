import json
from dataclasses import replace

import numpy as np
import pytest
import sounds
from sounds import RATE, hiss, hum

import bgsnmf
from bgsnmf.tasks.extract import dictionary, memory
from bgsnmf.tasks.extract.methods import RECIPES
from bgsnmf.tasks.scores import si_sdr

TRUTH = {"hum": hum(9), "hiss": hiss(9)}
MIX = sum(TRUTH.values())


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return sounds.library(tmp_path_factory.mktemp("library"))


@pytest.mark.parametrize("method", RECIPES)
def test_every_method_separates(library, method):
    result = bgsnmf.extract(MIX, RATE, ["hum", "hiss"], library=library, method=method, atoms=4)
    assert min(si_sdr(TRUTH[name], result.stems[name]) for name in TRUTH) > 10
    assert sum(result.usage["hum"].values()) == pytest.approx(1) and len(result.credits["hiss"]) == 3


@pytest.mark.parametrize("method", ["kl", "relative-component", "asna"])
def test_a_background_takes_the_rest(library, method):
    result = bgsnmf.extract(MIX, RATE, {"hum": library / "hum"}, background=True, method=method, atoms=4)
    assert list(result.stems) == ["hum", "background"]
    assert si_sdr(TRUTH["hiss"], result.stems["background"]) > si_sdr(TRUTH["hiss"], MIX) + 1


@pytest.mark.parametrize("method", ["kl", "joined", "asna"])
def test_usage_names_the_example_that_fits(method):
    sources = {"hiss": [hiss(1, band=(600, 900)), hiss(2)], "hum": hum(1)}
    usage = bgsnmf.extract(MIX, RATE, sources, method=method, atoms=4).usage["hiss"]
    assert usage["hiss 2"] > 0.7


@pytest.mark.parametrize("method", ["ranked-time", "ranked-features"])
def test_ranking_keeps_the_example_that_is_in_the_mixture(method):
    clips = [
        (hiss(seed, band=(3000, 3900)) * (np.arange(2 * RATE) % 2000 < 400), RATE) for seed in range(4)
    ] + [(MIX, RATE)]
    learnt = bgsnmf.learn(clips, method=method, atoms=4, mixture=(MIX, RATE))
    assert len(learnt.credits) == 3 and learnt.credits[0]["name"] == "example 5"


def test_the_result_does_not_depend_on_level_or_length(library):
    first, quiet, long = (
        bgsnmf.extract(x, RATE, list(TRUTH), library=library, atoms=4)
        for x in (MIX, MIX * 1e-10, np.tile(MIX, 10))
    )
    np.testing.assert_allclose(quiet.stems["hum"] * 1e10, first.stems["hum"], atol=1e-5)
    assert first.chosen == quiet.chosen == long.chosen
    assert si_sdr(np.tile(first.stems["hum"], 10), long.stems["hum"]) > 20


def test_saved_dictionaries_work_at_other_rates(library, tmp_path):
    learnt = bgsnmf.learn(library / "hum", atoms=4)
    learnt.save(tmp_path / "hum")
    opened = bgsnmf.Dictionary.load(tmp_path / "hum")
    assert (opened.credits, opened.analysis, opened.rate) == (learnt.credits, learnt.analysis, RATE)
    np.testing.assert_array_equal(opened.atoms, learnt.atoms)
    sources = {"hum": tmp_path / "hum", "hiss": bgsnmf.learn((hiss(1, rate=44100), 44100), atoms=4)}
    with pytest.warns(bgsnmf.InputWarning, match="end at 4000 Hz"):
        result = bgsnmf.extract(hum(9, rate=22050) + hiss(9, rate=22050), 22050, sources)
    assert si_sdr(hum(9, rate=22050), result.stems["hum"]) > 10
    with pytest.raises(bgsnmf.InputError, match="does not suit 'asna'"):
        bgsnmf.extract(MIX, RATE, sources, method="asna")


def test_format_1_opens(tmp_path):
    analysis = {"window_ms": 2, "overlap": 2, "power": 1, "band_width": 0.0, "span": 1, "span_step": 1}
    header = {
        "format": "bgsnmf-dictionary",
        "format_version": 1,
        "method": "kl",
        "rate": 8000,
        "analysis": analysis,
        "credits": [{"name": "a"}],
    }
    np.savez(
        tmp_path / "old.npz",
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        atoms=np.ones((9, 2)),
        origin=np.ones((2, 1)),
    )
    assert bgsnmf.Dictionary.load(tmp_path / "old.npz").atoms.shape == (9, 2)


def test_damaged_and_newer_dictionaries(library, tmp_path, monkeypatch):
    learnt, path = bgsnmf.learn(library / "hum", atoms=4), tmp_path / "d.npz"
    with monkeypatch.context() as patch:
        patch.setattr(dictionary, "FILE", replace(dictionary.FILE, version=2))
        learnt.save(path)
    with pytest.raises(bgsnmf.InputError, match="newer"):
        bgsnmf.Dictionary.load(path)
    learnt.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:500], whole[:900] + bytes(50) + whole[950:]):
        path.write_bytes(content)
        with pytest.raises(bgsnmf.InputError, match="damaged"):
            bgsnmf.extract(MIX, RATE, {"hum": path}, background=True)


def test_unusable_examples_are_skipped_with_a_notice(tmp_path):
    sounds.library(tmp_path)
    (tmp_path / "hum" / "broken.wav").write_text("text")
    sounds.write(tmp_path / "hum" / "low.wav", hum(1, rate=4000), 4000)
    with pytest.warns(bgsnmf.InputWarning, match="broken.wav|low.wav") as caught:
        assert len(bgsnmf.learn(tmp_path / "hum", atoms=4).credits) == 3
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("sources", "options", "cause"),
    [
        (["hum", "zebra"], {}, "keyword 'zebra'"),
        (["hum", "HUM"], {}, "two sources have the name"),
        (["hum", "background"], {"background": True}, "two sources have the name"),
        (["hum", "../hiss"], {}, "is a path"),
        ([], {}, "needs"),
        (["hum", "hiss"], {"method": "asna", "atoms": 5000}, "as many frames"),
        (["hum", "hiss"], {"method": "joined", "sparsity": 1}, "no sparsity"),
    ],
)
def test_bad_sources(library, sources, options, cause):
    with pytest.raises(bgsnmf.InputError, match=cause):
        bgsnmf.extract(MIX, RATE, sources, library=library, **options)


def test_a_folder_without_clips(tmp_path):
    with pytest.raises(bgsnmf.InputError, match="no usable clip"):
        bgsnmf.learn(tmp_path)


def test_dictionaries_are_cached_by_content_and_keep_their_own_names(tmp_path, monkeypatch):
    monkeypatch.setenv("BGSNMF_CACHE", str(tmp_path / "cache"))
    first = bgsnmf.learn(sounds.write(tmp_path / "a.wav", hum(1)), atoms=4)
    for other in (
        bgsnmf.learn(tmp_path / "a.wav", atoms=4, seed=1),
        bgsnmf.learn(sounds.write(tmp_path / "b.wav", hum(2)), atoms=4),
    ):
        assert not np.array_equal(other.atoms, first.atoms)
    bgsnmf.learn(tmp_path / "a.wav")
    with pytest.raises(bgsnmf.InputError, match="number of atoms"):
        bgsnmf.learn(tmp_path / "a.wav", atoms=0)
    monkeypatch.setattr(memory, "learn_dictionary", pytest.fail)
    again = bgsnmf.learn((tmp_path / "a.wav").rename(tmp_path / "c.wav"), atoms=4)
    np.testing.assert_array_equal(again.atoms, first.atoms)
    assert again.credits == [{"name": "c.wav"}]


def test_the_exponent_can_be_set(library):
    usual, half, whole = (
        bgsnmf.extract(
            MIX, RATE, list(TRUTH), library=library, method="universal", atoms=4, exponent=each
        ).stems["hum"]
        for each in (None, 0.5, 1)
    )
    assert np.array_equal(usual, half) and not np.array_equal(usual, whole)
