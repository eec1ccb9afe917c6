"""The job `kit`: its settings, and its work on each block."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from bgsnmf.audio.recording import Recording
from bgsnmf.bayes.reading.diagnostics import Diagnostics, Status
from bgsnmf.song import parameters
from bgsnmf.song.kit import hits, model
from bgsnmf.song.kit.model import PIECES
from bgsnmf.song.kit.texture import texture_of
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support import checks
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.tasks.findings import Findings
from bgsnmf.tasks.kit.midi import checked_tempo, midi_file, tagged_tempo
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import PRESETS, Block, Progress, Synthesis, plan_sounding

BLOCK_FRAMES, OVERLAP_SECONDS = 1152, 1.0
QUIETEST = 10 ** (-50 / 20)  # of the loudest hit. A quieter one is noise.
STROKE_SECONDS = -0.01, 0.04  # around a hit's time, over which its level is measured
SOFT_PIECE = 10 ** (-30 / 20)  # a piece whose hardest hits are quieter than this never reaches full velocity

_fit_kit = tuned_jit(model.fit_kit)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kit:
    """The arguments of `bgsnmf.kit`, checked."""

    song: bool = False
    preset: str = "default"
    seed: int = 0
    tempo: float | None = None  # of the MIDI file; by default that of the recording's tag
    song_parameters: parameters.Parameters = field(default_factory=parameters.current)
    kit_parameters: parameters.Parameters = field(default_factory=partial(parameters.load, model.FILE))

    def __post_init__(self) -> None:
        checks.choice("preset", self.preset, PRESETS)
        checks.seed(self.seed)
        if self.tempo is not None:
            checked_tempo(self.tempo)

    @property
    def names(self) -> tuple[str, ...]:
        return (*PIECES, *["harmonic"] * bool(self.song))

    @property
    def documents(self) -> dict[str, Callable[[Findings, Recording], bytes]]:
        return {"hits.csv": _hits_file, "drums.mid": _midi_file}

    def describe(self) -> dict[str, Any]:
        settings = {"job": "kit", "song": bool(self.song), "preset": self.preset, "seed": self.seed}
        settings |= {"tempo": self.tempo} if self.tempo else {}
        return settings | (parameters.describe(self.song_parameters) if self.song else {})

    def open(self, recording: Recording, detail_seconds: float, posterior: bool = False) -> "KitSeparator":
        return KitSeparator(self, recording)


def _hits_file(found: Findings, recording: Recording) -> bytes:
    return found.hits.to_csv(index=False, lineterminator="\n").encode()


def _midi_file(found: Findings, recording: Recording) -> bytes:
    return midi_file(found.hits, recording.seconds, found.chosen["tempo"])


def analysed(
    p: parameters.Parameters, audio: np.ndarray, rate: int, in_song: bool
) -> tuple[Spectrogram, model.KitFit, list[hits.Peaks], bool]:
    """The fit of one block of drums, each piece's peaks, and whether the block has any sound.

    Stretches of other sounds, such as speech before a take, are left out. A song's drums have none.
    """
    stft = STFT.of(rate, model.WINDOW_MS)
    spectrogram = Spectrogram(audio, stft, Bands.of(stft))
    texture = texture_of(spectrogram.power, stft)
    used = texture.drum_frames(p["stretch_odds"]) | in_song
    frames = max(BLOCK_FRAMES, len(spectrogram.power))
    heard, level = model.hear(spectrogram.power, stft, frames, used | ~used.any())
    fit = _fit_kit({name: x for name, x in p.items() if not name.endswith("_odds")}, heard)
    return spectrogram, fit, hits.peaks_of(heard, fit, texture), bool(level > 0 and used.any())


def magnitudes(drums: Spectrogram, others: tuple[np.ndarray, ...]) -> np.ndarray:
    """(stem, frame, band), of the drums and then of the other stems."""
    views = [drums, *(replace(drums, audio=each) for each in others)]
    bands = model.band_matrix(drums.stft)
    return np.array([np.sqrt(view.power @ bands) * np.float64(view.peak) for view in views])


class KitSeparator:
    """Each block is fitted on its own. The priors are what keeps a piece the same from block to block."""

    def __init__(self, job: Kit, recording: Recording) -> None:
        self.job = job
        self.rate = recording.rate
        self.found = list[tuple[float, int, float, float]]()
        size = (BLOCK_FRAMES - 1) * STFT.of(self.rate, model.WINDOW_MS).hop + 1
        self.blocks = plan_sounding(recording, size, round(OVERLAP_SECONDS * self.rate))
        self.song, self.notices = None, list[str]()
        self.tempo = job.tempo or tagged_tempo(recording.about().tags, self.notices)
        if job.song:
            settings: Any = {name: getattr(job, name) for name in ("preset", "seed", "song_parameters")}
            self.song = Separate(bass=True, vocals=True, **settings).open(recording, 0)
            self.blocks = self.song.blocks

    def fit(self, audio: np.ndarray, block: Block, progress: Progress) -> Synthesis:
        if self.song is None:
            return partial(self._pieces, audio, block)
        separated = self.song.fit(audio, block, progress)

        def stems() -> np.ndarray:
            drums, rest, bass, voice = separated()
            return np.concatenate([self._pieces(drums, block, (rest, voice)), [rest + bass + voice]])

        return stems

    def _pieces(self, audio: np.ndarray, block: Block, band: tuple[np.ndarray, ...] = ()) -> np.ndarray:
        """`band` is a song's rest and voice. This only appends to `found`, so blocks may run side by side."""
        p = self.job.kit_parameters
        spectrogram, fit, peaks, has_sound = analysed(p, audio, self.rate, self.job.song)
        if band:
            cues = hits.band_cues(p, fit, peaks, magnitudes(spectrogram, band))
            chances = [expit(each @ p["band_odds"]) for each in cues]
        else:
            chances = hits.probabilities(p, peaks)
        is_hit = [(each >= 0.5) & has_sound for each in chances]
        played = np.array([each.any() for each in is_hit])
        masks = np.asarray(fit.masks)[:, : len(spectrogram.power)]
        # The loudest piece goes last, since it takes what the others leave. Without any hit, all share.
        order = [
            k for k in np.argsort(np.asarray(fit.parts).sum(axis=(1, 2))) if played[k] or not played.any()
        ]
        masks = (masks[order] + 1e-20) / (masks[order] + 1e-20).sum(axis=0)
        stems = np.zeros((len(PIECES), *audio.shape), audio.dtype)
        stems[order] = spectrogram.stems(masks @ model.band_matrix(spectrogram.stft).T)
        for piece, (stem, chosen) in enumerate(zip(stems, is_hit, strict=True)):
            samples = peaks[piece].frames[chosen] * spectrogram.stft.hop + p["delay"][piece] * self.rate
            for at, chance in zip(np.clip(samples, 0, len(audio) - 1), chances[piece][chosen], strict=True):
                if block.first <= block.start + at < block.last:
                    self.found.append(((block.start + at) / self.rate, piece, self._level(stem, at), chance))
        return stems

    def _level(self, stem: np.ndarray, at: float) -> float:
        """The root of the stem's energy during the stroke that starts at this sample."""
        first, last = (max(round(at + seconds * self.rate), 0) for seconds in STROKE_SECONDS)
        return float(np.linalg.norm(stem[first:last].astype(float)))

    def _hits(self) -> Any:
        """A hit's velocity goes with the root of its level, as in General MIDI.

        Each piece has its own scale.
        """
        import pandas

        found = pandas.DataFrame(
            sorted(self.found), columns=["time", "piece", "level", "probability"], dtype=float
        )
        found = found[found["level"] > QUIETEST * found["level"].max()]
        # Where two blocks meet, both may have found one hit.
        is_repeat = found.groupby("piece")["time"].diff() < hits.APART * model.HOP_SECONDS * 0.8
        found = found[~is_repeat]
        hardest = found.groupby("piece")["level"].transform("max").clip(SOFT_PIECE * found["level"].max())
        columns = {
            "time": found["time"].round(4),
            "piece": np.array(PIECES, object)[found["piece"].to_numpy(int)],
            "velocity": (127 * np.sqrt(found["level"] / hardest)).round().clip(1, 127).astype(int),
            "probability": found["probability"].round(3),
        }
        return pandas.DataFrame(columns).reset_index(drop=True)

    def findings(self) -> Findings:
        found = self._hits()
        counts = {f"{piece}_hits": int((found["piece"] == piece).sum()) for piece in PIECES}
        return Findings(
            diagnostics=Diagnostics.of(Status.NO_POSTERIOR, "kit makes a point estimate"),
            notices=tuple(self.notices),
            chosen=counts | {"tempo": self.tempo},
            hits=found,
        )
