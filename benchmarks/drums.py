"""The quality of `separate`, against median filtering, and what its uncertainty is worth."""

from collections import defaultdict
from functools import cache

import numpy as np
from cases import RATE, hpss, load, mean_sdr, mixture, row, run_parts

import bgsnmf
from bgsnmf.bayes.inference_data import arviz
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.tasks.separate import shaped
from bgsnmf.tasks.separate.job import Separate

# The cases whose sources the constants were fitted on. No drum track is in both halves.
TUNED = (
    "eif_francium",
    "eif_lithium",
    "mdb_80srock",
    "mdb_britpop",
    "mdb_punk",
    "mdb_shadows",
    "cymbals+organ",
    "drums+sax",
    "drums+guitar",
)


def crossed(songs, step=5):
    """Each song's drums with the rest of another, at the level of that one's own drums."""
    names, cases = list(songs), {}
    for first, second in zip(names, names[step:] + names[:step], strict=True):
        length = min(len(mixture(songs[name])) for name in (first, second))
        drums = songs[first]["rhythmic"][:length]
        drums = drums * songs[second]["rhythmic"].std() / drums.std()
        cases[f"{first} x {second}"] = {"rhythmic": drums, "harmonic": songs[second]["harmonic"][:length]}
    return cases


@cache
def songs_with(data, preset):
    return {
        name: bgsnmf.separate(mixture(truth), RATE, preset=preset)
        for name, truth in load(data / "songs").items()
    }


def gains(data):
    sets = {"songs": load(data / "songs"), "pairs": load(data / "pairs")}
    sets["crossed"] = crossed(sets["songs"])
    every = sets["songs"] | sets["pairs"] | sets["crossed"]
    peer = {name: mean_sdr(truth, hpss(mixture(truth))) for name, truth in every.items()}
    held = [name for name in sets["songs"] | sets["pairs"] if name not in TUNED]
    row("gain over HPSS, dB", *sets, "tuned half", "other half", "worst case")
    for preset in ("fast", "default", "best"):
        gain = {}
        for name, truth in every.items():
            result = songs_with(data, preset).get(name) or bgsnmf.separate(
                mixture(truth), RATE, preset=preset
            )
            gain[name] = mean_sdr(truth, result.stems) - peer[name]
        worst = min(gain, key=gain.get)
        row(
            preset,
            *(np.mean([gain[name] for name in names]) for names in (*sets.values(), TUNED, held)),
            f"{gain[worst]:.2f} ({worst})",
        )
        print("   ", ", ".join(f"{name} {gain[name]:.1f}" for name in sets["songs"] | sets["pairs"]))


def stems_alone(data):
    for name in ("rhythmic", "harmonic"):
        stems = [truth[name] for truth in load(data / "songs").values()]
        energies = np.array(
            [
                [np.square(x).sum() for x in (*bgsnmf.separate(stem, RATE).stems.values(), stem)]
                for stem in stems
            ]
        )
        row(
            f"{name} alone: % in rhythmic",
            "of the input",
            100 * np.mean(energies[:, 0] / energies[:, 2]),
            "of both stems",
            100 * np.mean(energies[:, 0] / energies[:, :2].sum(axis=1)),
        )


def rhythm_example(data):
    """The first half of the drum track is the example, and the second half of the song is separated."""
    changes = []
    for song in load(data / "songs").values():
        half = len(song["rhythmic"]) // 2
        truth = {name: stem[half:] for name, stem in song.items()}
        results = [
            bgsnmf.separate(mixture(truth), RATE, rhythm_example=each)
            for each in (None, song["rhythmic"][:half])
        ]
        changes.append(mean_sdr(truth, results[1].stems) - mean_sdr(truth, results[0].stems))
    row("dB added: mean, least, most", np.mean(changes), min(changes), max(changes))


def uncertainty(data):
    """On each song's first block. The true mask is the drums' share of the power."""
    ratios, coverage, masks = [], [], []
    method, stems = Separate().method_for(RATE), shaped.Shaped.stems
    shaped.Shaped.stems = lambda self, view, mask: (masks.append(mask), stems(self, view, mask))[1]
    for song in load(data / "songs").values():
        truth = {name: stem[: method.block_samples] for name, stem in song.items()}
        deviation = bgsnmf.separate(mixture(truth), RATE).uncertainty.values.T.ravel()
        views = [
            Spectrogram(x[:, None], method.stft, method.bands)
            for x in (truth["rhythmic"], truth["harmonic"], mixture(truth))
        ]
        drums, rest, energy = (view.power.ravel() * view.peak**2 for view in views)
        error = np.abs(masks[-1].ravel() - drums / (drums + rest + 1e-30))
        deciles = [group[np.argsort(deviation[group])] for group in np.array_split(np.argsort(energy), 10)]
        ratios.append(
            [
                error[group[-len(group) // 10 :]].mean() / error[group[: -len(group) // 10]].mean()
                for group in deciles
            ]
        )
        coverage.append(np.mean(error <= 1.645 * deviation))
    shaped.Shaped.stems = stems
    row("error of the most uncertain tenth over the rest: mean, median", np.mean(ratios), np.median(ratios))
    row("by decile of energy", *np.median(ratios, axis=0))
    row("coverage of the 90 % intervals, %", 100 * np.mean(coverage))


def mixing(data):
    row(
        "source_energy",
        "R-hat: median",
        "largest",
        "songs at 1.05 or less",
        "ESS: median",
        "least",
        "dB between chains: median",
        "largest",
    )
    for preset in ("default", "best"):
        found = defaultdict(list)
        for result in songs_with(data, preset).values():
            found["r_hat"].append(
                float(arviz().rhat(result.posterior, var_names=["source_energy"])["source_energy"].max())
            )
            found["ess"].append(result.diagnostics.ess["source_energy"])
            found["spread"].append(
                np.ptp(
                    10 * np.log10(result.posterior.posterior["source_energy"].mean("draw").values), axis=0
                ).max()
            )
        r_hat, ess, spread = map(np.array, found.values())
        row(
            preset,
            np.median(r_hat),
            r_hat.max(),
            int((r_hat <= 1.05).sum()),
            np.median(ess),
            ess.min(),
            np.median(spread),
            spread.max(),
        )


def joined(data):
    songs = load(data / "songs")
    stems = bgsnmf.separate(np.concatenate([mixture(truth) for truth in songs.values()]), RATE).stems
    borders = np.cumsum([len(mixture(truth)) for truth in songs.values()])[:-1]
    parts = zip(
        songs.values(),
        np.split(stems["rhythmic"], borders),
        np.split(stems["harmonic"], borders),
        strict=True,
    )
    together = np.mean(
        [mean_sdr(truth, {"rhythmic": drums, "harmonic": rest}) for truth, drums, rest in parts]
    )
    alone = np.mean(
        [mean_sdr(truth, songs_with(data, "default")[name].stems) for name, truth in songs.items()]
    )
    row("SDR: each alone, end to end", alone, together)


if __name__ == "__main__":
    run_parts(__doc__, gains, stems_alone, rhythm_example, uncertainty, mixing, joined)
