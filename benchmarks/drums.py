"""`separate` on the multitracks. Each song gets the constants that were fitted without its fold."""

import itertools
import os
from collections import defaultdict

import numpy as np
import soundfile
from cases import RATE, hpss, load, mean_sdr, mixture, row, run_parts
from scipy.signal import ShortTimeFFT, get_window

import bgsnmf
from bgsnmf.tasks.scores import sdr

SETTING = "BGSNMF_SONG_PARAMETERS"


def songs(data):
    import fit
    import remix

    for song in remix.songs_in(data / "multitracks"):
        os.environ[SETTING] = str(fit.file_of(song.fold))
        yield song
    del os.environ[SETTING]


def share(part, whole):
    return 100 * np.square(part).sum() / np.square(whole).sum()


def coverage(result, truth):
    """Of the 90 % bound, in all bins and in the loudest tenth, and of the 50 % bound."""
    stft = ShortTimeFFT(get_window("hann", 4096), 1024, RATE, scale_to="magnitude")
    bounds = [result.error_bound(level).values for level in (0.9, 0.5)]
    error, level = (
        np.sqrt(np.mean(np.abs(stft.stft(x.T, 0, bounds[0].shape[1])) ** 2, axis=0))
        for x in (truth - result.stems["rhythmic"], sum(result.stems.values()))
    )
    return [
        100 * np.mean(x)
        for x in (
            error <= bounds[0],
            (error <= bounds[0])[level > np.quantile(level, 0.9)],
            error <= bounds[1],
        )
    ]


def _preset(data, preset):
    found = defaultdict(dict)
    for song in songs(data):
        result, drums = (
            bgsnmf.separate(mixture(song.stems), RATE, preset=preset),
            song.stems["drums"],
        )
        figures = {"gain over HPSS, dB": sdr(drums, result.stems["rhythmic"]) - song.hpss_sdr}
        if result.posterior is not None:
            figures["converged, %"] = 100 * result.diagnostics.converged
            figures["R-hat of the energies at most 1.05, %"] = 100 * (
                result.diagnostics.r_hat["source_energy"] <= 1.05
            )
            figures["sweeps"] = result.chosen["sweeps"]
        row(song.name, *map(float, figures.values()))
        for name, value in figures.items():
            found[name][song.name] = float(value)
    summarise(preset, found)


def summarise(title, found):
    """`found` holds each figure for each song."""
    row(title, "mean", "median", "least", "most")
    for name, by_song in found.items():
        values = list(by_song.values())
        row(
            name,
            np.mean(values),
            np.median(values),
            f"{min(values):.2f} ({min(by_song, key=by_song.get)})",
            max(values),
        )


def fast(data):
    _preset(data, "fast")


def default(data):
    _preset(data, "default")


def best(data):
    _preset(data, "best")


def stems_alone(data):
    """By the preset fast, on up to 11 s of each song: the share of the input's energy in a stem."""
    found = defaultdict(list)
    for song in songs(data):
        stems = {name: stem[: 11 * RATE] for name, stem in song.stems.items()}
        for label, names, stem in (
            ("drums alone, in rhythmic", ["drums"], "rhythmic"),
            ("without drums, in rhythmic", set(stems) - {"drums"}, "rhythmic"),
            ("without bass, in bass", set(stems) - {"bass"}, "bass"),
        ):
            audio = sum(stems[name] for name in names)
            found[label].append(
                share(bgsnmf.separate(audio, RATE, preset="fast", bass=stem == "bass").stems[stem], audio)
            )
    for file in sorted((data / "speech").glob("*/*.flac")):
        audio, rate = soundfile.read(file)
        found["speech, in rhythmic"].append(share(bgsnmf.separate(audio, rate).stems["rhythmic"], audio))
    row("%", "mean", "median", "least", "most")
    for label, values in found.items():
        row(label, np.mean(values), np.median(values), min(values), max(values))


def pairs(data):
    """With the package's own constants, which were fitted on none of these."""
    gains = [
        mean_sdr(truth, bgsnmf.separate(mixture(truth), RATE).stems) - mean_sdr(truth, hpss(mixture(truth)))
        for truth in load(data / "pairs").values()
    ]
    row("gain over HPSS: mean, least", np.mean(gains), min(gains))


def stem_pairs(data, each_song=2):
    """By the preset fast: a song's drums and one other stem of another song of its fold, at equal level."""
    import remix

    everything, rng, gains = remix.songs_in(data / "multitracks"), np.random.default_rng(0), []
    for song in songs(data):
        others = [
            x
            for each in everything
            if each.fold == song.fold and each is not song
            for name, x in each.stems.items()
            if name in ("other", "vocals")
        ]
        for number in rng.choice(len(others), each_song, replace=False):
            length = min(len(song.stems["drums"]), len(others[number]), 10 * RATE)
            parts = (x[:length].mean(axis=1) for x in (song.stems["drums"], others[number]))
            truth = {
                name: 0.05 * x / (x.std() + 1e-9)
                for name, x in zip(("rhythmic", "harmonic"), parts, strict=True)
            }
            ours = bgsnmf.separate(mixture(truth), RATE, preset="fast").stems
            gains.append(mean_sdr(truth, ours) - mean_sdr(truth, hpss(mixture(truth))))
    row(
        f"{len(gains)} pairs, gain over HPSS: mean, median, least",
        np.mean(gains),
        np.median(gains),
        min(gains),
    )


def placement(data, every=4):
    """By the preset fast, on 11 s of every fourth song: what the stereo image and silence cost."""
    costs = defaultdict(list)
    for song in itertools.islice(songs(data), 0, None, every):
        mono = {name: x[: 11 * RATE].mean(axis=1, keepdims=True) for name, x in song.stems.items()}

        def scores(gains, bass_gains, pause=0, mono=mono):
            truth = {
                name: np.pad(x * (bass_gains if name == "bass" else gains), ((pause,) * 2, (0, 0)))
                for name, x in mono.items()
            }
            stems = bgsnmf.separate(mixture(truth), RATE, preset="fast", bass=True).stems
            return np.array([sdr(truth["drums"], stems["rhythmic"]), sdr(truth["bass"], stems["bass"])])

        cases = {
            "one channel silent": ([1, 0], [1, 0]),
            "out of phase": ([1, -1], [1, -1]),
            "the bass on one side": ([1, 1], [2**0.5, 0]),
            "5 s of silence around": ([1, 1], [1, 1], 5 * RATE),
        }
        usual = scores([1, 1], [1, 1]) if "bass" in mono else None
        for label, case in cases.items() if "bass" in mono else ():
            costs[label].append(usual - scores(*case))
    row("dB lost against dual mono", "drums: mean", "most", "bass: mean", "most")
    for label, each in costs.items():
        row(label, *np.stack([np.mean(each, axis=0), np.max(each, axis=0)], axis=1).ravel())


def rhythm_example(data):
    """By the preset fast, on the second half of each song, with the first half of its drums."""
    changes = []
    for song in songs(data):
        half = min(len(song.stems["drums"]) // 2, 11 * RATE)
        truth = {name: stem[half : 2 * half] for name, stem in song.stems.items()}
        results = (
            bgsnmf.separate(mixture(truth), RATE, preset="fast", rhythm_example=each)
            for each in (None, song.stems["drums"][:half])
        )
        changes.append(np.diff([sdr(truth["drums"], each.stems["rhythmic"]) for each in results])[0])
    row("dB added: mean, least, most", np.mean(changes), min(changes), max(changes))


if __name__ == "__main__":
    run_parts(__doc__, fast, default, best, stems_alone, pairs, stem_pairs, placement, rhythm_example)
