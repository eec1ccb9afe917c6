"""Write stems piece by piece, in any of the output formats."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import soundfile

from bgsnmf.audio import chunks, speakers, tag_writing
from bgsnmf.audio.ffmpeg import About
from bgsnmf.audio.formats import Format
from bgsnmf.audio.tags import BWF_FIELDS
from bgsnmf.support.parallel import off_main_thread, stop_if_cancelled

CHUNK_FRAMES = 1 << 15  # the Vorbis encoder overflows its stack on long writes
RIFF_BYTES = 2**32 - 2**20  # past this, a WAV file is written as RF64
ROUNDING = 1e-6  # by which a sum of stems may pass an input at full scale
HEADS = {"mp3": lambda coded, about: tag_writing.id3_tag(about), "ogg": tag_writing.ogg_head}

Writer = Callable[[np.ndarray], None]


class _Sink:
    """A file that keeps its first error. Raised inside an encoder, the error would lose its cause."""

    def __init__(self, handle: BinaryIO) -> None:
        self.handle = handle
        self.error: OSError | None = None
        self.seek, self.tell, self.read = handle.seek, handle.tell, handle.read

    def write(self, data: bytes) -> int:
        try:
            rest = memoryview(data)
            while rest and not self.error:
                rest = rest[self.handle.write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)

    def check(self) -> None:
        if self.error:
            raise OSError(self.error.errno, self.error.strerror, Path(self.handle.name).name)


@contextmanager
def _sink(path: Path) -> Iterator[_Sink]:
    import av

    with path.open("w+b", buffering=0) as handle:
        sink = _Sink(handle)
        try:
            yield sink
        except (av.FFmpegError, soundfile.SoundFileError) as error:
            sink.check()
            raise OSError(f"{path.name}: the encoder failed: {error}") from error
        sink.check()
        os.fsync(handle.fileno())


@contextmanager
def _by_ffmpeg(path: Path, form: Format, rate: int, shape: tuple[int, int], about: About) -> Iterator[Writer]:
    import av

    frames, channels = shape
    tags = dict(about.tags)
    done = 0
    unmarked = (
        speakers.FLAC[channels - 1] if channels <= 2 or form.container == "flac" else f"{channels} channels"
    )
    layout = "+".join(about.layout) or unmarked
    broadcast = tags.keys() & {"time_reference", "umid", "coding_history", *BWF_FIELDS}
    options = {"fflags": "+bitexact"}  # equal stems are then equal files
    if form.container == "wav":
        large = frames * channels * (form.bits or 32) // 8 > RIFF_BYTES
        options |= {"rf64": "always" if large else "never", "write_bext": str(int(bool(broadcast)))}
    kind = {0: "flt", 16: "s16", 24: "s32"}[form.bits]
    with _sink(path) as sink, av.open(sink, "w", form.container, container_options=options) as container:  # type: ignore[call-overload]
        container.metadata.update(tags)
        stream: Any = container.add_stream(form.codec, rate, layout=layout, format=kind)

        def write(samples: np.ndarray) -> None:
            nonlocal done
            if form.bits:
                samples = np.rint(samples * 2.0 ** (form.bits - 1)).astype(np.int32)
            frame = av.AudioFrame(kind, layout, len(samples), align=1)
            frame.planes[0].update(
                (
                    samples << 8 if kind == "s32" else samples.astype(np.int16 if form.bits else np.float32)
                ).tobytes()
            )
            frame.rate, frame.pts, done = rate, done, done + len(samples)
            container.mux(stream.encode(frame))
            sink.check()

        yield write
        container.mux(stream.encode())
    if form.container == "wav" and tags.keys() - broadcast:  # its own list of tags knows few, and no encoding
        with path.open("r+b") as file:
            rest = tuple(tag for tag in about.tags if tag[0] not in broadcast)
            chunks.append_to_wav(file, b"id3 ", tag_writing.id3_tag(about._replace(tags=rest)))


@contextmanager
def _by_sndfile(
    path: Path, form: Format, rate: int, shape: tuple[int, int], about: About
) -> Iterator[Writer]:
    with (
        _sink(path) as sink,
        soundfile.SoundFile(sink, "w", rate, shape[1], form.codec, format=form.container) as file,
    ):

        def write(samples: np.ndarray) -> None:
            file.write(samples)
            sink.check()

        yield write
    if about.tags or about.id3:
        bare = path.rename(path.with_name(f".{path.name}"))
        with bare.open("rb") as coded, _sink(path) as sink:
            sink.write(HEADS[form.container](coded, about))
            shutil.copyfileobj(coded, sink)
        bare.unlink()


@off_main_thread
def _encode(
    paths: Sequence[Path],
    pieces: Iterable[np.ndarray],
    form: Format,
    rate: int,
    shape: tuple[int, int],
    about: About,
) -> None:
    order = form.order(about.layout, shape[1])
    assert order is not None, "check_format refuses this layout"
    about = about._replace(
        layout=tuple(about.layout[k] for k in order) if about.layout and form.masked else ()
    )
    encoder = _by_sndfile if form.container in HEADS else _by_ffmpeg
    columns = slice(None) if order == sorted(order) else order
    with ExitStack() as stack:
        writers = [stack.enter_context(encoder(path, form, rate, shape, about)) for path in paths]
        for piece in pieces:
            for write, stem in zip(writers, piece, strict=True):
                for start in range(0, len(stem), CHUNK_FRAMES):
                    stop_if_cancelled()
                    write(stem[start : start + CHUNK_FRAMES, columns])


class Spool:
    """Pieces of sound that wait on disk."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.peak = 0.0
        self.shapes = list[tuple[int, ...]]()

    def add(self, piece: np.ndarray) -> None:
        self.peak = max(self.peak, float(np.abs(piece).max(initial=0)))
        self.file.write(piece.astype(np.float32).tobytes())
        self.shapes.append(piece.shape)

    def __iter__(self) -> Iterator[np.ndarray]:
        self.file.seek(0)
        for shape in self.shapes:
            yield np.frombuffer(self.file.read(4 * int(np.prod(shape))), np.float32).reshape(shape)

    @property
    def is_over_full_scale(self) -> bool:
        return self.peak > 1 + ROUNDING


@contextmanager
def spool_in(folder: Path) -> Iterator[Spool]:
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Spool(file)


def write_stems(
    paths: Sequence[Path],
    pieces: Iterable[np.ndarray],
    form: Format,
    rate: int,
    shape: tuple[int, int],
    about: About = About(),  # noqa: B008
) -> float:
    """Write pieces of shape (stems, frames, channels), `shape` in all. Return the gain applied.

    Where a format would clip, the stems wait on disk until their peak is known, and all get the
    same gain, so they still add up to the input times that gain.
    """
    if form.ceiling is None:
        _encode(paths, pieces, form, rate, shape, about)
        return 1.0
    with spool_in(paths[0].parent) as spool:
        for piece in pieces:
            spool.add(piece)
        gain = form.ceiling / spool.peak if spool.is_over_full_scale else 1.0
        _encode(paths, (np.clip(piece * gain, -1, form.ceiling) for piece in spool), form, rate, shape, about)
    return gain
