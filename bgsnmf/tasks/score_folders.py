"""Score a folder of stems against the true ones, or a tree of such folders, as MUSDB18 is."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bgsnmf.audio.folders import recordings_in
from bgsnmf.audio.recording import read
from bgsnmf.support.errors import InputError
from bgsnmf.support.file_names import folded, portable
from bgsnmf.tasks import remix
from bgsnmf.tasks.scores import score

# These are sums of the stems beside them. Each counts only where both folders have it.
SUMS = {"mixture", "linear_mixture", remix.NAME}


def tracks_in(tree: Path) -> dict[Path, list[Path]]:
    """The stems of each folder that has any. If the tree's own folder has some, it is the only track."""
    if not tree.is_dir():
        raise InputError(f"{tree}: {'not a folder' if tree.exists() else 'no such folder'}")
    tracks: dict[Path, list[Path]] = {}
    for file in recordings_in(tree):
        tracks.setdefault(file.parent, []).append(file)
    if not tracks:
        raise InputError(f"{tree}: the folder holds no stems")
    return {tree: tracks[tree]} if tree in tracks else tracks


def _by_name(tracks: dict[Path, list[Path]]) -> dict[str, Path]:
    """By the name that a result's folder gets."""
    named: dict[str, Path] = {}
    for folder in tracks:
        name = folded(portable(folder.resolve().name if folder.name in ("", "..") else folder.name))
        if named.setdefault(name, folder) != folder:
            raise InputError(f"{folder} and {named[name]} are two tracks of one name")
    return named


def paired_tracks(estimates: Path, references: Path) -> tuple[list[tuple[Path, Path]], list[Path]]:
    """The folders that belong together, and those that have no partner."""
    ours, true = tracks_in(estimates), tracks_in(references)
    if estimates in ours and references in true:
        return [(estimates, references)], []
    left, right = _by_name(ours), _by_name(true)
    if not left.keys() & right.keys():
        raise InputError(f"no track in {estimates} has the name of one in {references}")
    alone = [folder for name, folder in (left | right).items() if name not in left or name not in right]
    return [(left[name], folder) for name, folder in right.items() if name in left], alone


def _files(folder: Path) -> dict[str, Path]:
    files = tracks_in(folder)[folder]
    if len({file.stem for file in files}) < len(files):
        raise InputError(f"{folder}: two stems have one name")
    return {file.stem: file for file in files}


def _without_sums(own: dict[str, Path], others: dict[str, Path]) -> Iterator[tuple[str, Path]]:
    sums = SUMS | ({"accompaniment"} if {"drums", "bass", "other"} <= own.keys() else set())
    for name, file in own.items():
        if name in others or name.casefold() not in sums or len(own) == 1:
            yield name, file


def score_track(estimates: Path, references: Path) -> dict[str, dict[str, Any]]:
    files = _files(estimates), _files(references)
    sounds = [{name: read(file) for name, file in _without_sums(*each)} for each in (files, files[::-1])]
    rates = sorted({rate for each in sounds for _, rate in each.values()})
    if len(rates) > 1:
        raise InputError(f"the stems differ in sample rate: {', '.join(map(str, rates))} Hz")
    guesses, truths = ({name: audio for name, (audio, _) in each.items()} for each in sounds)
    return score(guesses, truths, rates[0])
