"""Which speaker each channel is for, in FFmpeg's names."""

Layout = tuple[str, ...]

# The bits of a WAV file's channel mask. Its channels come in this order.
MASK = (
    "FL",
    "FR",
    "FC",
    "LFE",
    "BL",
    "BR",
    "FLC",
    "FRC",
    "BC",
    "SL",
    "SR",
    "TC",
    "TFL",
    "TFC",
    "TFR",
    "TBL",
    "TBC",
    "TBR",
)
# The only layout that Vorbis has for each number of channels. MP3 has the first two.
VORBIS = tuple(
    tuple(names.split())
    for names in (
        "FC",
        "FL FR",
        "FL FC FR",
        "FL FR BL BR",
        "FL FC FR BL BR",
        "FL FC FR BL BR LFE",
        "FL FC FR SL SR BC LFE",
        "FL FC FR SL SR BL BR LFE",
    )
)
STEREO = {"DL": "FL", "DR": "FR", "BIL": "FL", "BIR": "FR"}  # a downmix and a binaural pair play on these
# What FLAC takes unmarked channels to be, by their number.
FLAC = "mono", "stereo", "3.0", "quad", "5.0(side)", "5.1(side)", "6.1", "7.1"


def layout_of(channels: object) -> Layout:
    """From PyAV's channels. Empty where the file does not say, or names what no stem's format can."""
    names = tuple(STEREO.get(each.name, each.name) for each in channels)  # type: ignore[attr-defined]
    return names if len(set(names)) == len(names) and set(names) <= set(MASK) else ()


def mask_order(layout: Layout) -> list[int] | None:
    """The channels in the order of a mask, or None if a speaker has no bit."""
    return (
        sorted(range(len(layout)), key=lambda k: MASK.index(layout[k])) if set(layout) <= set(MASK) else None
    )


def vorbis_order(layout: Layout, channels: int) -> list[int] | None:
    """The channels in Vorbis's order, or None if it has no such layout."""
    if channels > len(VORBIS) or channels == 1:
        return None if layout and channels > 1 else list(range(channels))
    wanted = VORBIS[channels - 1]
    names = list(layout or sorted(wanted, key=MASK.index))
    # A single pair of surround speakers goes by either name.
    for ours, theirs in (("SL", "BL"), ("SR", "BR"), ("BL", "SL"), ("BR", "SR")):
        names = [
            theirs if name == ours and ours not in wanted and theirs not in names else name for name in names
        ]
    return [names.index(name) for name in wanted] if set(names) == set(wanted) else None
