"""The formats of stems, and what each can hold."""

from typing import NamedTuple

from bgsnmf.audio import limits, speakers
from bgsnmf.support import checks
from bgsnmf.support.errors import InputError

MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


class Format(NamedTuple):
    container: str
    codec: str
    bits: int  # of an integer sample; 0 for floats
    ceiling: float | None  # the largest sample that it holds; None where nothing clips
    max_channels: int = limits.MAX_CHANNELS
    max_rate: int = limits.MAX_RATE
    masked: bool = True  # whether it states its speakers, or has one layout for each number of them

    @property
    def suffix(self) -> str:
        return f".{self.container}"

    def order(self, layout: speakers.Layout, channels: int) -> list[int] | None:
        """The input's channels in the order of the file, or None if it cannot hold their layout."""
        if self.masked:
            return speakers.mask_order(layout) if layout else list(range(channels))
        return speakers.vorbis_order(layout, channels)


FORMATS = {
    "wav": Format("wav", "pcm_f32le", 0, None),
    "wav16": Format("wav", "pcm_s16le", 16, 1 - 2**-15),
    "wav24": Format("wav", "pcm_s24le", 24, 1 - 2**-23),
    "flac": Format("flac", "flac", 24, 1 - 2**-23, max_channels=8, max_rate=655_350),
    "mp3": Format("mp3", "MPEG_LAYER_III", 0, 1.0, max_channels=2, masked=False),
    "ogg": Format("ogg", "VORBIS", 0, 1.0, max_rate=192_000, masked=False),
}


def check_format(name: str, rate: int, channels: int, layout: speakers.Layout = ()) -> Format:
    """Return the format, if it can keep this rate and these channels."""
    form = FORMATS[checks.choice("the format", name, FORMATS)]
    if channels > form.max_channels:
        raise InputError(
            f"{name} holds at most {form.max_channels} channels, not {channels}; use --format wav"
        )
    if rate > form.max_rate or (name == "mp3" and rate not in MP3_RATES):
        raise InputError(f"{name} cannot hold a sample rate of {rate:,} Hz; use --format wav")
    if form.order(layout, channels) is None:
        advice = "" if form.masked else "; use --format wav"
        raise InputError(f"{name} cannot hold the speaker layout {' '.join(layout)}{advice}")
    return form
