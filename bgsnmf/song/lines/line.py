"""A stem that is one line of notes, and all that differs between two such stems."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgsnmf.song import parameters
from bgsnmf.song.parameters import Parameters
from bgsnmf.support.arrays import AnyArray


@dataclass(frozen=True, eq=False)
class Line:
    """Its constants are under its name: those of the first mask, and then `name_line` and `name_again`."""

    name: str
    bands: int  # the stem has nothing above so many
    pitches: np.ndarray  # Hz
    anchors: dict[int, tuple[int, ...]]  # those of a profile in Hz, by the number of its values
    frames: int  # over which the power is averaged
    # Whether it is judged by what the drums' mask leaves, and not by the stem that the refinement leaves.
    reads_the_mask: bool

    def profile(self, values: Array, hz: AnyArray) -> Array:
        return jnp.interp(jnp.log1p(hz), np.log(self.anchors.get(len(values), [1])), values)

    def constants(self, p: Parameters) -> Parameters:
        """A file from before this stem has none of its constants, and then the package's own serve."""
        return p if f"{self.name}.bias" in p else parameters.load(parameters.FILE) | p


BASS = Line(
    name="bass",
    bands=120,  # about 2 kHz
    pitches=np.geomspace(30, 250, 96, dtype=np.float32),
    anchors={2: (60, 300), 3: (60, 170, 500), 4: (45, 100, 200, 500), 6: (35, 60, 100, 170, 300, 800)},
    frames=5,
    reads_the_mask=True,
)
VOICE = Line(
    name="vocals",
    bands=216,  # about 13 kHz
    pitches=np.geomspace(85, 1000, 160, dtype=np.float32),
    anchors={2: (200, 2500), 3: (170, 700, 4000), 6: (90, 180, 350, 900, 2500, 8000)},
    frames=1,
    reads_the_mask=False,
)
LINES = BASS, VOICE  # in the order in which they are taken out
