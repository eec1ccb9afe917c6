"""The jobs on arrays, for scripts and notebooks."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bgsnmf.audio.recording import Recording, from_array, recording_of
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.support import checks
from bgsnmf.support.compiling import entry
from bgsnmf.support.errors import InputError, InputWarning, warn
from bgsnmf.tasks.blind.job import Blind
from bgsnmf.tasks.extract.dictionary import Dictionary
from bgsnmf.tasks.extract.job import Extract, learn_source, marked_clips, with_sound
from bgsnmf.tasks.extract.marks import marks_of, within_of
from bgsnmf.tasks.extract.methods import DEFAULT
from bgsnmf.tasks.extract.sources import Finder
from bgsnmf.tasks.kit.job import Kit
from bgsnmf.tasks.separate.examples import example_of
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.separate.method import Sizes
from bgsnmf.tasks.stream import Job, gather
from bgsnmf.views.separation import Separation

File = str | os.PathLike[str]


def _mixture(audio: ArrayLike, rate: int) -> Recording:
    recording = from_array(audio, rate)
    kind = np.asarray(audio).dtype
    if kind.kind in "iu":
        full = np.iinfo(kind).max + 1 if kind.itemsize < 8 else 2**15  # no recording has 64 bits
        scaled = f"audio / {full}" if kind.kind == "i" else f"audio / {full // 2} - 1"
        warnings.warn(
            f"the audio is {kind}, so the stems are floats in the same units, which clip if they are saved "
            f"as they are. Scale the audio first, as in {scaled}, or read it with bgsnmf.read",
            InputWarning,
            stacklevel=3,
        )
    return recording


@entry
def _run(job: Job, recording: Recording, audio: Any) -> Separation:
    """The stems get the shape of the user's `audio`, and are made on its device."""
    shape = np.shape(audio)
    separator = job.open(recording, math.inf, posterior=True)
    stems = dict(zip(job.names, gather(recording, separator).reshape(-1, *shape), strict=True))
    return Separation(stems=stems, rate=recording.rate, settings=job.describe(), **vars(separator.findings()))


def separate(
    audio: ArrayLike,
    rate: int,
    *,
    method: str = "bgs",
    preset: str = "default",
    chains: int | None = None,
    draws: int | str | None = None,
    warmup: int | None = None,
    keep_factors: int = 0,
    rhythm_example: Any = None,
    harmonic_example: Any = None,
    bass: bool = False,
    vocals: bool = False,
    sample: str | None = None,
    common: int | None = None,
    individual: int | None = None,
    segment_seconds: float | None = None,
    window: int | None = None,
    hop: int | None = None,
    seed: int = 0,
) -> Separation:
    """Separate the drums ("rhythmic") from the rest ("harmonic").

    Parameters
    ----------
    audio : array
        (frames,) or (frames, channels).
    rate : int
        The sample rate in Hz.
    method : str
        "bgs"; the paper's "bgs-lsm" or "bgs-lp"; or its baselines "nmf", "bnmf", "nmpcf", "gnmf".
    preset : str
        "fast" (no posterior), "default" or "best". It sets the next three unless they are given.
    chains : int, optional
        Independent chains.
    draws : int or str, optional
        Sweeps kept in each chain, or "auto" to sample each block until it converges, up to a cap.
    warmup : int, optional
        Sweeps discarded before those.
    keep_factors : int
        Store the factors of every n-th draw in the group `factors`; 0 stores none.
    rhythm_example
        The drums alone: a file, (audio, rate), audio at `rate`, or (start, stop) in seconds of `audio`.
    harmonic_example
        Likewise the rest alone. The paper's methods start from both.
    bass, vocals : bool
        Take the bass or the voice out of "harmonic", into a stem of that name. With both, the drums get
        a second pass.
    sample : str, optional
        "weights" holds all bases at the point fit, "common" also samples the drums' bases, and "all" holds
        nothing. By default "weights", and "common" under the preset "best".
    common, individual : int, optional
        Of the paper's methods: the bases of the drums, and of each segment's rest. By default 15 and 10.
    segment_seconds : float, optional
        Of the paper's methods; 3 by default.
    window, hop : int, optional
        Of the paper's methods, in samples. By default 23 ms, and half of the window.
    seed : int
        The same seed gives the same stems.

    Examples
    --------
    >>> drums = separate(audio, 44100).stems["rhythmic"]
    """
    recording = _mixture(audio, rate)
    drums, rest = (example_of(each, rate) for each in (rhythm_example, harmonic_example))
    job = Separate(
        method=method,
        preset=preset,
        chains=chains,
        draws=draws,
        warmup=warmup,
        keep_factors=keep_factors,
        rhythm_example=drums,
        harmonic_example=rest,
        bass=bass,
        vocals=vocals,
        sample=sample,
        sizes=Sizes(common, individual, segment_seconds, window, hop),
        seed=seed,
    )
    return _run(job, recording, audio)


def extract(
    audio: ArrayLike,
    rate: int,
    sources: Mapping[str, Any] | Sequence[str] = (),
    *,
    marks: Mapping[str, Any] | File | None = None,
    within: Any = None,
    background: bool = False,
    library: File | None = None,
    search: str | None = None,
    examples: int | None = None,
    method: str | None = None,
    preset: str = "default",
    sparsity: float | None = None,
    gamma: float | None = None,
    exponent: float | None = None,
    atoms: int | None = None,
    seed: int = 0,
) -> Separation:
    """Extract named sounds, given marked stretches, examples or keywords.

    Parameters
    ----------
    audio : array
        (frames,) or (frames, channels).
    rate : int
        The sample rate in Hz.
    sources : dict or list of str
        Keywords; or for each name a file, a folder, audio at `rate`, (audio, rate), a list of those, a
        `Dictionary` or its file, or None to use the name as a keyword.
    marks : dict or path, optional
        For each name, the (start, stop) in seconds of stretches in which only that source sounds. Or the
        path of an Audacity label track.
    within : list of (start, stop), optional
        The only stretches to take the sources out of, in seconds. All else goes to the last stem untouched.
    background : bool
        Add a stem "background" for all that has no examples. Without it, a single source gets a stem "rest"
        beside it.
    library : path, optional
        A folder whose folder and file names are matched against keywords.
    search : str, optional
        "openverse" or "freesound". Nothing touches the network without it.
    examples : int, optional
        The most clips for one keyword: all of the library's, and 12 downloads, by default.
    method : str, optional
        See docs/methods.md. By default that of the dictionaries given, or "kl".
    preset : str
        "fast", "default" or "best".
    sparsity : float, optional
        The penalty's strength, in place of the method's own choice.
    gamma : float, optional
        γ of the relative penalty.
    exponent : float, optional
        The power of each update, 1 or 0.5. By default 1 for "kl", and 0.5 for the papers' methods.
    atoms : int, optional
        Atoms to learn per example, or per source where the examples are joined.
    seed : int
        The same seed gives the same stems.

    Examples
    --------
    >>> extract(audio, 16000, marks={"noise": [(0, 1.5)]}).stems["rest"]
    >>> extract(audio, 16000, {"dog": "barks/"}, background=True).usage["dog"]
    """
    recording = _mixture(audio, rate)
    wanted = (
        sources.items()
        if isinstance(sources, Mapping)
        else [(name, None) for name in ([sources] if isinstance(sources, str) else sources or ())]
    )
    finder = Finder(library, search, examples, recording.rate)
    marked = [] if marks is None else marks_of(marks, finder.notices)
    job = Extract.of(
        list(wanted),
        finder,
        marks=marked,
        within=() if within is None else within_of(within),
        background=background,
        method=method,
        preset=preset,
        sparsity=sparsity,
        gamma=gamma,
        exponent=exponent,
        atoms=atoms,
        seed=seed,
    )
    result = _run(job, recording, audio)
    warn(result.notices)
    return result


def kit(
    audio: ArrayLike, rate: int, *, song: bool = False, preset: str = "default", seed: int = 0
) -> Separation:
    """Take a drum kit apart into "kick", "snare", "toms", "hihat" and "cymbals", and find its `hits`.

    Parameters
    ----------
    audio : array
        (frames,) or (frames, channels).
    rate : int
        The sample rate in Hz.
    song : bool
        Whether the audio is a whole song. Its drums are then separated first, and all else is "harmonic".
    preset : str
        With `song`, the effort of that separation: "fast", "default" or "best".
    seed : int
        The same seed gives the same stems.

    Examples
    --------
    >>> kit(drums, 44100).hits[["time", "piece", "velocity", "probability"]]
    """
    return _run(Kit(song=song, preset=preset, seed=seed), _mixture(audio, rate), audio)


def learn(
    examples: Any,
    *,
    marks: Any = None,
    method: str = DEFAULT,
    atoms: int | None = None,
    mixture: Any = None,
    seed: int = 0,
) -> Dictionary:
    """Learn one source's dictionary, to save or to pass to `extract`.

    Parameters
    ----------
    examples
        A file, a folder, (audio, rate), or a list of those.
    marks : dict, list of (start, stop), or path, optional
        As for `extract`, of one source in one recording. The dictionary then also holds up to 20 s of that
        sound, so that `extract` knows its level.
    method : str
        The method of `extract` that will use it.
    atoms : int, optional
        Atoms per example, or in all where the examples are joined or clustered.
    mixture
        A file or (audio, rate), against which the "ranked" methods pick their examples.
    seed : int
        The same seed gives the same atoms.

    Examples
    --------
    >>> learn("barks/").save("dog.npz")
    """
    finder = Finder()
    clips = finder.clips(examples, "example")
    if marks is not None:
        clips = marked_clips(
            clips, marks_of({"marked": marks} if isinstance(marks, list | tuple) else marks, finder.notices)
        )
    dictionary = learn_source(
        clips, method, atoms, seed, finder.notices, None if mixture is None else recording_of(mixture, None)
    )
    warn(finder.notices)
    return dictionary if marks is None else with_sound(dictionary, clips)


def blind(
    audio: ArrayLike,
    rate: int,
    sources: int = 2,
    *,
    method: str = "solo",
    preset: str = "default",
    atoms: int = 10,
    sparsity: float | None = None,
    offset: float | None = None,
    exponent: float = 1.0,
    starts: int | None = None,
    start: str = "warm",
    seed: int = 0,
) -> Separation:
    """Separate sources without examples. Each must sometimes play alone.

    Parameters
    ----------
    audio : array
        (frames,) or (frames, channels).
    rate : int
        The sample rate in Hz.
    sources : int
        How many there are.
    method : str
        "solo" starts from the stretches where each plays alone; "gis" is the paper's, with (a, λ) chosen by
        the Kolmogorov-Smirnov statistic.
    preset : str
        "fast", "default" or "best": 1, 4 or 8 starts.
    atoms : int
        Atoms of each source.
    sparsity : float, optional
        λ, in place of the method's own choice.
    offset : float, optional
        a, for a power spectrogram of mean one.
    exponent : float
        The power of each update, 1 or 0.5. Only 0.5 is proved to descend.
    starts : int, optional
        How many starts to run, in place of the preset's.
    start : str
        Of "gis": "warm" regroups the atoms of a plain fit; "random" is the paper's.
    seed : int
        The same seed gives the same stems.

    Examples
    --------
    >>> blind(audio, 44100, 2).activity["source1"]
    """
    job = Blind(
        sources=sources,
        method=method,
        preset=preset,
        atoms=atoms,
        sparsity=sparsity,
        offset=offset,
        exponent=exponent,
        starts=starts,
        start=start,
        seed=seed,
    )
    return _run(job, _mixture(audio, rate), audio)


@entry
def audio_problem(audio: ArrayLike, rate: int, *, method: str = "bgs", seed: int = 0) -> Problem:
    """The problem that `separate` samples for a short clip, to give to `model` under any sampler.

    The clip must fit one block: 11.8 s for "bgs", and 21 s for "bgs-lsm" and "bgs-lp".
    """
    recording = from_array(audio, rate)
    checks.choice("method", method, ("bgs", "bgs-lsm", "bgs-lp"))
    fitter = Separate(method=method, seed=seed).method_for(recording)
    if recording.frames > fitter.block_samples:
        raise InputError(
            f"the clip is {recording.seconds:.1f} s, but one block is {fitter.block_samples / rate:.1f} s"
        )
    fitter.segments = -(-fitter.stft.frames(recording.frames) // fitter.segment_frames)
    return fitter.sampled_problem(jax.random.key(seed), fitter.spectrogram(recording.read()))
