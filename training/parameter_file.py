"""Write fitted constants as `bgsnmf.song.parameters.load` reads them, each on a line with its unit."""

import json

import numpy as np

from bgsnmf.song.parameters import FORMAT_VERSION


def write(path, units, values, fitted_on):
    entries = {
        name: {"unit": unit, "value": np.round(np.asarray(values[name], float), 3).tolist()}
        for name, unit in units.items()
    }
    lines = ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items())
    head = f'"format_version": {FORMAT_VERSION},\n"fitted_on": {json.dumps(fitted_on)},\n'
    path.parent.mkdir(exist_ok=True)
    path.write_text("{\n" + head + '"parameters": {\n' + lines + "\n}}\n", encoding="utf-8")
