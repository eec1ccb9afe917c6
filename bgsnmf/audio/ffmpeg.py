"""Decode with the FFmpeg that PyAV ships: all of one sound track, each sample at its own time."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bgsnmf.audio import content
from bgsnmf.audio import tags as tagged
from bgsnmf.audio.speakers import Layout, layout_of
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import setting

# A stream this much shorter than its header says has lost its end. Headers of whole
# compressed files are often a little off.
MISSING_SHARE, MISSING_SECONDS = 0.05, 0.25
SLIP_SECONDS = 0.04  # by which timestamps may stray before the sound follows them
RESTART_SECONDS = 1.0  # a step back of more than this is a new clock, not an overlap
BROADCAST_JUMP_SECONDS = 10.0  # and in a broadcast stream, so is a step forward of more than this
LEAST_PART_SECONDS = 0.2  # a shorter stretch at another rate or layout is a broken frame
# These have no header, so FFmpeg sees them in files of every kind.
GUESSED = {"amrnb", "amrwb", "g722", "g723_1", "g729", "gsm", "lmlm4", "codec2raw", "sln", "dfpwm"}
FRAMED = {"mp3", "aac", "ac3", "eac3", "dts", "loas"}  # frames alone, with lengths estimated from a bit rate
BROADCAST = {"mpegts", "mpeg", "flv"}
TIMED = {"matroska", "mov"}
# These formats state their length exactly.
ALLOWED_SECONDS = dict.fromkeys(("flac", "wv", "tta", "ape"), 0.001) | {"mp3": 0.2}
LONGEST_PADDING = 0.25  # seconds that an encoder may add at the end, to fill its last frames


class About(NamedTuple):
    """What a stem takes over from its input, beside the rate."""

    layout: Layout = ()
    tags: tagged.Tags = ()
    id3: bytes = b""  # the input's own ID3 tag, without what would be false of a stem


class _Padding(float):
    """Seconds at the end of the sound so far, which are to be dropped."""


class _Window:
    """A range of an open file, without the name from which FFmpeg would guess the format."""

    def __init__(self, handle: BinaryIO, start: int, stop: int) -> None:
        self.handle, self.start, self.size = handle, start, stop - start
        handle.seek(start)

    def tell(self) -> int:
        return self.handle.tell() - self.start

    def read(self, count: int) -> bytes:
        return self.handle.read(max(0, min(count, self.size - self.tell())))

    def seek(self, offset: int, whence: int = 0) -> int:
        place = offset + (0, self.tell(), self.size)[whence]
        try:
            return self.handle.seek(self.start + place) - self.start if place >= 0 else -1
        except (OSError, OverflowError):
            return -1


def _kind(frame: Any) -> tuple[int, str, str]:
    return frame.sample_rate, frame.layout.name, frame.format.name


def packed_frames(path: Path) -> int:
    """How many frames the packets of a FLAC file hold, whatever its header states."""
    import av

    with (
        path.open("rb") as handle,
        suppress(av.FFmpegError, ValueError),
        av.open(_Window(handle, 0, path.stat().st_size), "r", "flac") as container,  # type: ignore[call-overload]
    ):
        return sum(packet.duration or 0 for packet in container.demux(audio=0))
    return 0


@dataclass
class _Reach:
    """How far the decoding has come."""

    start: float | None = None  # in seconds
    end: float = 0.0
    good_bytes: int = 0
    last_byte: int = 0

    def add(self, packet: Any, frames: list[Any], is_timed: bool) -> None:
        self.good_bytes += packet.size
        self.last_byte = packet.pos + packet.size if packet.pos else self.last_byte
        for frame in frames:
            self.start = (frame.time or 0.0) if self.start is None else self.start
            self.end = max(self.end, (frame.time or 0) * is_timed) + frame.samples / frame.sample_rate


def _stated_seconds(container: Any, stream: Any) -> float:
    if not stream.duration:
        return (container.duration or 0) / 1e6 * (len(container.streams) == 1)
    # Ogg states the time of its end, and the clock of a recorded stream starts late.
    late = max(stream.start_time or 0, 0) if container.format.name == "ogg" else 0
    return float((stream.duration - late) * stream.time_base)


def _ends_ogg_vorbis(container: Any, packet: Any) -> bool:
    is_vorbis = container.format.name == "ogg" and packet.stream.codec_context.name == "vorbis"
    return is_vorbis and packet.has_sidedata("skip_samples")


def _mp4_padding(container: Any, stream: Any, start: float, decoded: float) -> float:
    """The seconds at the end that an MP4 file's edit list or iTunes tag marks as padding."""
    if not (container.format.name.startswith("mov") and stream.duration):
        return 0.0
    fields = container.metadata.get("iTunSMPB", "").split()
    if len(fields) > 3 and re.fullmatch("[0-9A-Fa-f]+", fields[3]) and int(fields[3], 16):
        return decoded - start - int(fields[3], 16) / stream.rate
    return decoded - float(((stream.start_time or 0) + stream.duration) * stream.time_base)


class FFmpeg:
    """`track` counts the sound tracks from one. By default the one that the file flags is read."""

    def __init__(
        self,
        path: Path,
        track: int | None,
        links: tuple[list[tuple[int, int]], bool],
        *,
        ignore_length: bool = False,
    ) -> None:
        self.path, self.track = path, track
        self.links, self.damaged = links
        self.notes: dict[str, str] = {}
        self.tags: dict[str, str] = {}
        self.seconds: Counter[tuple[int, str]] = Counter()  # read at each rate and layout
        # With no protocol allowed, a playlist cannot make FFmpeg open a URL or another file.
        self._options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if ignore_length else {})
        first = next((frame for frame in self._frames() if not isinstance(frame, float)), None)
        if first is None:
            raise InputError(f"{path}: holds no audio samples")
        self.rate, self._layout = first.sample_rate, first.layout

    @property
    def channels(self) -> int:
        return self._layout.nb_channels

    def about(self) -> About:
        if len(self.links) == 1 and self.links[0][1] < (size := self.path.stat().st_size):  # tags follow
            with suppress(InputError), self._opened((0, size)) as container:
                self.tags |= container.metadata
        return About(
            layout_of(self._layout.channels), tagged.carried(self.path, self.tags), tagged.own_id3(self.path)
        )

    def widen(self) -> bool:
        """After `chunks`: take the best rate and layout that came up. Return whether they are new."""
        import av

        parts = [kind for kind, time in self.seconds.items() if time >= LEAST_PART_SECONDS]
        before = (self.rate, self.channels)
        self.rate = max([self.rate, *(rate for rate, _ in parts)])
        self._layout = max(
            [self._layout, *(av.AudioLayout(name) for _, name in parts)], key=lambda x: x.nb_channels
        )
        return (self.rate, self.channels) != before

    @contextmanager
    def _opened(self, link: tuple[int, int]) -> Iterator[Any]:
        import av

        # Before version 19, PyAV refuses a file whose tags are not UTF-8 unless told otherwise.
        lenient: dict[str, Any] = (
            {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
        )
        with self.path.open("rb") as handle:
            try:
                container = av.open(_Window(handle, *link), "r", container_options=self._options, **lenient)
            except (av.FFmpegError, OSError) as error:
                raise InputError(f"{self.path}: not an audio file, or too damaged to read") from error
            with container:
                if not container.streams.audio or container.format.name in GUESSED:
                    raise InputError(f"{self.path}: not an audio file (it has no sound track)")
                yield container

    def _stream(self, container: Any) -> Any:
        streams = container.streams.audio
        flagged = next((k for k, stream in enumerate(streams, 1) if stream.disposition.value & 1), 1)
        if (self.track or 1) > len(streams):
            raise InputError(
                f"{self.path}: there is no sound track {self.track}, as the file has {len(streams)}"
            )
        if len(streams) > 1 and self.track is None:
            names = (
                f"{k} ({stream.language})" if stream.language else str(k)
                for k, stream in enumerate(streams, 1)
            )
            self.notes["tracks"] = (
                f"has the sound tracks {', '.join(names)}; read {flagged}. "
                f"Choose another with {setting('track')}"
            )
        stream = streams[(self.track or flagged) - 1]
        self.tags = self.tags or dict(stream.metadata) | dict(container.metadata)
        return stream

    def _decoded(self, container: Any, stream: Any) -> Iterator[Any]:
        """The frames, and after them any padding."""
        import av

        is_timed = container.format.name.partition(",")[0] in TIMED
        reach = _Reach()
        failed, first_page, is_untrimmed = False, None, False
        # Some whole files end in an error. Their length tells them from cut ones.
        with suppress(av.FFmpegError, OSError):
            for packet in container.demux(stream):
                first_page = first_page or packet.pos
                # FFmpeg trims too much off Vorbis whose sound fills one page, so it is not told to trim.
                is_trimmed_wrongly = packet.pos == first_page and _ends_ogg_vorbis(container, packet)
                is_untrimmed |= is_trimmed_wrongly
                try:
                    frames = stream.decode(av.Packet(bytes(packet)) if is_trimmed_wrongly else packet)
                except av.FFmpegError:
                    # A tag stands where two files were joined.
                    failed |= not re.search(rb"ID3[\2-\4]\0|APETAGEX", bytes(packet))
                    continue
                # Tags after the last packet also fail to decode; only a hole is damage.
                self.damaged |= failed and bool(frames) and reach.good_bytes > 0
                failed = failed and not frames
                reach.add(packet, frames, is_timed)
                yield from frames
        self._check_length(container, stream, reach)
        surplus = reach.end - _stated_seconds(container, stream) if is_untrimmed else 0.0
        padding = surplus or _mp4_padding(container, stream, reach.start or 0.0, reach.end)
        if 0 < padding < LONGEST_PADDING:
            yield _Padding(padding)

    def _check_length(self, container: Any, stream: Any, reach: _Reach) -> None:
        name = container.format.name
        stated = _stated_seconds(container, stream)
        is_estimated = name in FRAMED | BROADCAST and not (
            name == "mp3" and content.mp3_states_length(self.path)
        )
        is_mostly_junk = reach.end < 1 and 20 * reach.good_bytes < container.size - content.tag_bytes(
            self.path
        )
        if is_estimated and name in FRAMED and is_mostly_junk:
            raise InputError(f"{self.path}: not an audio file, or too damaged to read")
        allowed = ALLOWED_SECONDS.get(name, MISSING_SECONDS + MISSING_SHARE * min(stated, 10))
        self.damaged |= not is_estimated and stated - reach.end > allowed
        stops_early = 2**14 < reach.last_byte < 0.55 * container.size
        if stops_early and len(container.streams) == 1 and name in ALLOWED_SECONDS:
            self.notes["rest"] = "much of the file lies after the end of its sound, and was not read"

    def _frames(self) -> Iterator[Any]:
        """Frames, and between them the seconds of silence to add, or of sound to drop if negative."""
        for link in self.links:
            try:
                with self._opened(link) as container:
                    yield from self._in_step(container, self._decoded(container, self._stream(container)))
            except InputError:
                if link == self.links[0]:
                    raise
                self.damaged = True

    def _in_step(self, container: Any, frames: Iterator[Any]) -> Iterator[Any]:
        name = container.format.name.partition(",")[0]
        is_cover_art = 1024  # a flag of a stream's disposition
        pictures = [each for each in container.streams.video if not each.disposition.value & is_cover_art]
        clock = max(container.start_time or 0, 0) / 1e6 if pictures else None
        longest = BROADCAST_JUMP_SECONDS if name in BROADCAST else (container.duration or np.inf) / 1e6
        for frame in frames:
            if isinstance(frame, _Padding):
                yield frame
                continue
            if frame.time is not None and (pictures or name in TIMED):
                slip = 0.0 if clock is None else frame.time - clock
                if clock is None or abs(slip) > SLIP_SECONDS:
                    clock = frame.time
                if abs(slip) > SLIP_SECONDS and -RESTART_SECONDS < slip <= longest:
                    self.notes["gap"] = (
                        "its sound does not run evenly; gaps were filled with silence, to keep it in step"
                    )
                    yield float(slip)
            clock = clock if clock is None else clock + frame.samples / frame.sample_rate
            yield frame

    def _converted(self, frames: Iterator[Any]) -> Iterator[np.ndarray]:
        """Frames of one kind, at our rate and layout. Mono plays at full level on left and right."""
        import av

        converter, spread = None, False
        for frame in frames:
            if converter is None:
                spread = frame.layout.nb_channels == 1 < self.channels
                converter = av.AudioResampler("flt", frame.layout if spread else self._layout, self.rate)
            self.seconds[frame.sample_rate, frame.layout.name] += frame.samples / frame.sample_rate
            frame.pts = None
            yield from (self._samples(part, spread) for part in converter.resample(frame))
        yield from (self._samples(part, spread) for part in (converter.resample(None) if converter else ()))

    def _samples(self, frame: Any, spread: bool) -> np.ndarray:
        samples = frame.to_ndarray().reshape(frame.samples, -1)
        return samples * (np.arange(self.channels) < 2) if spread else samples

    def _pieces(self) -> Iterator[np.ndarray | _Padding]:
        surplus = 0
        for kind, items in groupby(
            self._frames(), lambda item: type(item) if isinstance(item, float) else _kind(item)
        ):
            if kind is _Padding:
                yield from items
            elif kind is float:
                surplus -= round(sum(items) * self.rate)
                while surplus < 0:
                    silence = np.zeros((min(-surplus, 1 << 16), self.channels), np.float32)
                    surplus += len(silence)
                    yield silence
            else:
                for chunk in self._converted(items):
                    chunk, surplus = chunk[surplus:], max(surplus - len(chunk), 0)
                    yield chunk

    def chunks(self) -> Iterator[np.ndarray]:
        """The last part is held back, until it is known whether it is padding."""
        held = list[np.ndarray]()
        count = 0
        reserve = round(LONGEST_PADDING * self.rate)
        for piece in self._pieces():
            if isinstance(piece, _Padding):
                count = max(count - round(piece * self.rate), 0)
                held = [np.concatenate(held)[:count]] if held else []
                continue
            held, count = [*held, piece], count + len(piece)
            if count > reserve + (1 << 16):
                joined = np.concatenate(held)
                held, count = [joined[-reserve:]], reserve
                yield joined[:-reserve]
        if count:
            yield np.concatenate(held)
