"""The stages that fit the priors and the drums' mask, through the point fit."""

import jax
import jax.numpy as jnp
import numpy as np
import remix
from descent import Stage
from remix import BANDS, SEGMENTS, STFT

from bgsnmf.bayes.model.problem import Problem
from bgsnmf.song.drums import mask
from bgsnmf.song.drums.point_fit import point_fit
from bgsnmf.song.grid import SETTINGS, Grid
from bgsnmf.song.observation import Observation, observe
from bgsnmf.support.storage import whole_file

GRID = Grid.of(BANDS)
CASES = 520  # of each fold
EXAMPLES = 40  # of those also have a clip of their drums
CUES = ("steady", "glide", "click", "centred")
FLOOR = 2e-4  # of the mixture's energy: an error below it hardly counts
POOR_DB = -3  # a case with more error than this counts up to twice


def _arrays(drums, bass, rest, example):
    """All that the error of a mask needs: the mixture, and its product with each stem in each band."""
    D, B, X = (
        np.stack([STFT.forward(channel) for channel in x.T]) for x in (drums, bass, drums + bass + rest)
    )
    seen = observe(X, BANDS, SEGMENTS)

    def product(a, b):
        return BANDS.pool((a.real * b.real + a.imag * b.imag).mean(axis=0)).reshape(
            seen.problem.data.shape
        ) / np.float32(seen.scale**2 + 1e-20)

    arrays = {"data": seen.problem.data, "valid": seen.problem.valid}
    arrays |= {"drums": product(D, X), "bass": product(B, X)}
    arrays |= {"energies": np.array([(product(z, z) @ GRID.sizes).sum() for z in (D, B)])}
    arrays |= {name: seen.cues[name].astype(np.float16) for name in CUES}
    if example:
        clip = observe([STFT.forward(channel) for channel in example().T], BANDS, SEGMENTS)
        arrays |= {"example_data": clip.problem.data, "example_valid": clip.problem.valid}
        arrays |= {f"example_{name}": clip.cues[name] for name in CUES}
    return arrays


def case(data, work, fold, number):
    """Made once, and kept in the work folder for every fit."""
    path = work / "cases" / f"{fold}-{number}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        *stems, example = remix.draw(remix.songs_in(data), work, fold, number)
        with whole_file(path) as partial, partial.open("wb") as file:
            np.savez(file, **_arrays(*stems, example if number < EXAMPLES else None))
    with np.load(path) as stored:
        return {name: values.astype(np.float32) for name, values in stored.items()}


def without_example(found):
    return {name: values for name, values in found.items() if not name.startswith("example")}


def _observed(found, prefix=""):
    problem = Problem(found[f"{prefix}data"], found[f"{prefix}valid"], SETTINGS)
    return Observation(problem, 1.0, {name: found[prefix + name] for name in CUES})


def decibels(error, stem, mixture, floor=FLOOR):
    """The loss of one case: its error in dB, so that quiet drums count as much as loud ones, and poor
    cases more than that. Where the stem is all or nothing of the mixture, it is the leak that counts."""
    relative = 10 * jnp.log10((error + floor * mixture) / (stem + floor * mixture))
    alone = (stem < 1e-4 * mixture) | (jnp.abs(stem - mixture) < 1e-3 * mixture)
    return jnp.where(
        alone, 5 * jnp.log10(error / mixture + 0.02), relative + 2 * jax.nn.softplus((relative - POOR_DB) / 2)
    )


def _error(found, share):
    power, energy = found["data"] ** 2, found["energies"][0]
    error = energy + ((share**2 * power - 2 * share * found["drums"]) @ GRID.sizes).sum()
    return decibels(jnp.maximum(error, 0), energy, (power @ GRID.sizes).sum())


def fitted(p, key, found):
    """A case's problem, its point fit and the mask of its drums."""
    seen = _observed(found)
    fit = point_fit(p, key, seen, GRID)
    cues = mask.drum_cues(seen.problem, GRID, fit.parts, fit.cues)
    return seen.problem, fit, jax.nn.sigmoid(mask.drum_odds(p, seen.problem, GRID, cues))


def drums_loss(p, key, found):
    return _error(found, fitted(p, key, found)[2])


def example_loss(p, key, found):
    seen, clip = _observed(found), _observed(found, "example_")
    fit = point_fit(p, key, seen, GRID, point_fit(p, key, clip, GRID, alone=True).factors["common_bases"])
    cues, spectrum = (
        mask.drum_cues(seen.problem, GRID, fit.parts, fit.cues),
        (clip.problem.data**2).mean(axis=(0, 1)),
    )
    return _error(found, jax.nn.sigmoid(mask.drum_odds(p, seen.problem, GRID, cues, spectrum)))


PRIORS = Stage(
    "priors",
    ("importance.", "cost.", "kit.", "individual.", "note.", "start.", "mask."),
    drums_loss,
    600,
    4,
    0.02,
)
MASKS = Stage("masks", ("mask.",), drums_loss, 150, 8, 0.012)
EXAMPLE = Stage("example", ("example.",), example_loss, 40, 3, 0.08)
