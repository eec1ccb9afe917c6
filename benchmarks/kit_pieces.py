"""`kit`: its hits and its stems. Each recording gets the constants that were fitted without its fold."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path

from cases import row, run_parts  # isort: skip (it puts training/ on the path)
import kit as training
import kit_cases
import kit_hits
import numpy as np
import pandas as pd
import soundfile
from kit_cases import RATE

from bgsnmf.api import _run
from bgsnmf.audio.recording import from_array
from bgsnmf.song import parameters
from bgsnmf.song.kit.model import PIECES
from bgsnmf.spectral.stft import STFT
from bgsnmf.tasks.kit.job import Kit
from bgsnmf.tasks.scores import sdr

MAIN = ("kick", "snare", "hihat")


def taken_apart(data, audio, fold, song=False):
    job = Kit(
        song=song,
        kit_parameters=parameters.load(training.file_of(fold)),
        song_parameters=kit_hits.song_parameters(data),
    )
    return _run(job, from_array(audio, RATE), audio)


def hits(data):
    for song in (False, True):
        scores, sure, gaps, by_piece = [], [], [], defaultdict(list)
        for each in (each for each in kit_cases.recordings(data) if each.stems is None):
            audio = kit_cases.mono(data / "hits" / each.name / "mix.ogg") if song else each.audio
            found, counts = taken_apart(data, audio, kit_cases.fold_of(data, each), song).hits, []
            for piece, true in zip(PIECES, each.onsets, strict=True):
                own = found[found["piece"] == piece]
                rows, columns = kit_hits.pairs(own["time"].to_numpy(), true)
                by_piece[piece].append((len(rows), len(own), len(true)))
                counts += by_piece[piece][-1:] * (piece in MAIN)
                sure += np.isin(np.flatnonzero(own["probability"] > 0.9), rows).tolist()
                gaps += (own["time"].to_numpy()[rows] - true[columns]).tolist()
            right, *all_of_them = np.sum(counts, axis=0)
            scores.append(2 * right / sum(all_of_them))
        row(
            f"{'in the mix' if song else 'drums alone'}: F-measure, least; % true over 0.9; median ms off",
            f"{np.mean(scores):.3f}",
            min(scores),
            100 * np.mean(sure),
            1e3 * np.median(np.abs(gaps)),
        )
        row("right, found, true", *(f"{piece} {np.sum(each, axis=0)}" for piece, each in by_piece.items()))


def after_other_sounds(data):
    """The drums alone, and after 3 s of speech or of a line-up tone. The share of the hits that are found."""
    voices, shares = sorted(data.glob("voices/*/*"))[5::12], defaultdict(list)
    tone = np.sin(2 * np.pi * 1000 * np.arange(3 * RATE) / RATE)
    for number, each in enumerate(each for each in kit_cases.recordings(data) if each.stems is None):
        speech = np.resize(kit_cases.mono(voices[number % len(voices)]), 3 * RATE)
        for name, lead_in in {
            "nothing": tone[:9],
            "speech": speech,
            "a tone": tone,
            "a loud tone": tone,
        }.items():
            case = kit_cases.after(lead_in, each)
            case.audio[: len(lead_in)] *= 5 if "loud" in name else 1
            found = taken_apart(data, case.audio, kit_cases.fold_of(data, each)).hits
            true = {piece: case.onsets[PIECES.index(piece)] for piece in MAIN}
            right = (kit_hits.pairs(found["time"][found["piece"] == x].to_numpy(), true[x])[0] for x in MAIN)
            shares[name].append(
                (
                    100 * sum(map(len, right)) / sum(map(len, true.values())),
                    sum(found["time"] < len(lead_in) / RATE - 0.1),
                )
            )
    for name, figures in shares.items():
        found, false = np.transpose(figures)
        row(
            f"after {name}: % found, least; false hits before the drums",
            found.mean(),
            found.min(),
            false.mean(),
        )


def rolls(data):
    """Twenty strokes of each real kit's snare, alone and after 6 s of its groove."""
    for before in (0, 6):
        counts = []
        for each in (each for each in kit_cases.recordings(data) if each.stems is not None):
            audio, times = kit_cases.roll(each, before)
            found = taken_apart(data, audio, kit_cases.fold_of(data, each)).hits
            counts.append(len(kit_hits.pairs(found["time"][found["piece"] == "snare"].to_numpy(), times)[0]))
        row(
            f"after {before} s of a groove: strokes found of 20, least",
            np.mean(counts),
            min(counts),
            str(counts),
        )


def libnmfd():
    from libnmfd.core import nmfconv

    nmfconv.tnrange = lambda count, **_: range(count)  # its progress bar works only in a notebook
    return nmfconv


def nmfd_templates(data, fold):
    """libnmfd learns them itself, from the loudest second of each piece in the other fold's kits."""
    nmfconv = libnmfd()
    with tempfile.TemporaryDirectory() as folder:
        for number, each in enumerate(kit_cases.recordings(data)):
            for piece in MAIN if each.stems is not None and kit_cases.fold_of(data, each) != fold else ():
                stem = each.stems[PIECES.index(piece)]
                Path(folder, piece).mkdir(exist_ok=True)
                if stem.any():
                    loudest = stem[max(np.abs(stem).argmax() - 1000, 0) :][:RATE]
                    soundfile.write(Path(folder, piece, f"{number}.wav"), loudest, RATE, "FLOAT")
        return nmfconv.init_templates(strategy="drums", num_template_frames=8, input_dir=folder)


def nmfd(audio, templates):
    """libnmfd as its own example for drums runs it: three templates of eight frames, and 30 updates."""
    nmfconv = libnmfd()
    stft = STFT(RATE, 2048, 512)
    spectrum, sizes = stft.forward(audio).T, {"num_comp": 3, "num_template_frames": 8}
    parts = np.array(
        nmfconv.nmfd(
            np.abs(spectrum),
            num_frames=spectrum.shape[1],
            init_W=templates,
            init_H=np.ones((3, spectrum.shape[1])),
            **sizes,
        )[2]
    )
    return {
        piece: stft.inverse((spectrum * part / (parts.sum(axis=0) + 1e-12)).T, len(audio))
        for piece, part in zip(MAIN, parts, strict=True)
    }


def stems(data, peer=None):
    rows, times = [], np.zeros(2)
    larsnet = pd.read_csv(data / "kits" / "larsnet.csv", index_col=[0, 1])["larsnet"]
    for each in (each for each in kit_cases.recordings(data) if each.stems is not None):
        start, ours = time.perf_counter(), taken_apart(data, each.audio, kit_cases.fold_of(data, each)).stems
        middle, theirs = time.perf_counter(), peer(each.audio, kit_cases.fold_of(data, each)) if peer else {}
        times += middle - start, time.perf_counter() - middle
        for piece, true in zip(PIECES, each.stems, strict=True):
            scores = sdr(true, ours[piece]), sdr(true, theirs[piece]) if piece in theirs else np.nan
            rows += [(piece, *scores, larsnet.get((each.name, piece), np.nan))] * bool(true.any())
    table = pd.DataFrame(rows, columns=["piece", "ours", "peer", "larsnet"])
    row("SDR", "ours", "least", "NMFD", "ours where LarsNet is given", "LarsNet")
    for piece, own in table.groupby("piece", sort=False):
        row(
            piece,
            own["ours"].mean(),
            own["ours"].min(),
            own["peer"].mean(),
            *own.dropna(subset="larsnet")[["ours", "larsnet"]].mean(),
        )
    row("seconds, and the peer's", *times)


def against_nmfd(data):
    templates = [nmfd_templates(data, fold) for fold in range(2)]
    stems(data, lambda audio, fold: nmfd(audio, templates[int(fold)]))


def no_drums(data):
    """Stems and voices that the training left out, 11 s of each."""
    others = sorted(
        path
        for path in data.glob("multitracks/*/*.*")
        if path.stem != "drums" and "mdb_" not in path.parent.name
    )
    files = [*others[1::4], *sorted(data.glob("speech/*/*.flac"))]
    counts = np.array(
        [len(taken_apart(data, kit_cases.mono(file)[: 11 * RATE], "all").hits) for file in files]
    )
    row(
        f"{len(files)} recordings: without any hit, %; mean hits; most",
        100 * np.mean(counts == 0),
        counts.mean(),
        counts.max(),
    )


if __name__ == "__main__":
    run_parts(__doc__, hits, after_other_sounds, rolls, stems, against_nmfd, no_drums)
