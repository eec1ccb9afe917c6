"""Record a release: its public surface, and one small file of each format that it stores.

Run it with the released package installed, in a new folder that is named after the release.
"""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import typer

import bgsnmf
from bgsnmf.cli.main import app
from bgsnmf.song import parameters

sys.path.append(str(Path(__file__).resolve().parent.parent))
import sounds


def arguments_of(call):
    """(name, kind, default) of each argument. Only plain defaults are recorded."""
    return [
        [
            name,
            each.kind.name,
            repr(each.default) if isinstance(each.default, str | int | float | None) else None,
        ]
        for name, each in inspect.signature(call).parameters.items()
    ]


def surface():
    calls, members = {}, {}
    for name in bgsnmf.__all__:
        value = getattr(bgsnmf, name)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            calls[name] = arguments_of(value)
        if inspect.isclass(value):
            fields = (
                [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            )
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("bgsnmf")]
            found = {member for kind in ours for member in vars(kind)} | set(fields)
            members[name] = sorted(member for member in found if not member.startswith("_"))
            for member in members[name]:
                if inspect.isroutine(getattr(value, member, None)):
                    calls[f"{name}.{member}"] = arguments_of(getattr(value, member))
    flags = {
        name: sorted(flag for each in command.params for flag in each.opts if flag.startswith("-"))
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"calls": calls, "members": members, "flags": flags}


def write_surface():
    sections = (
        f' "{title}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(x)}' for name, x in rows.items()) + "\n }"
        for title, rows in surface().items()
    )
    Path("surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


def write_audio_results():
    soundfile.write("mix.flac", sum(bgsnmf.demo_stems(1, 8000).values()), 8000)
    command = "separate mix.flac -o out --posterior --format wav16 --chains 2 --draws 10"
    subprocess.run([sys.executable, "-m", "bgsnmf", *command.split()], check=True)
    bgsnmf.learn((sounds.hum(1), 8000), atoms=3).save("hum.npz")
    shutil.copy(parameters.FILE, "song-parameters.json")
    stems = bgsnmf.separate(sum(bgsnmf.demo_stems(9, 8000).values()), 8000, preset="fast", bass=True).stems
    np.save("bass.npy", np.float32(stems["bass"][::31]))


def small_table():
    """Counts in two groups, with a missing cell and dates as labels. Also the groups and the components."""
    rng = np.random.default_rng(0)
    truth, groups = rng.dirichlet(np.full(8, 0.5), 3), np.repeat(["a", "b"], 10)
    weights = rng.exponential(400, (20, 3)) * np.where(groups[:, None] == "b", 1, [1, 1, 0])
    X = pd.DataFrame(rng.poisson(weights @ truth) * 1.0, pd.date_range("2020", periods=20), list("stuvwxyz"))
    X.iloc[3, 4] = np.nan
    return X, groups, pd.DataFrame(truth, ["first", "second", "third"], X.columns)


def write_estimator(name, **options):
    """Its answers lie beside it. The first six samples, with their counts doubled, serve as new ones."""
    X, groups, _ = small_table()
    nmf = bgsnmf.BayesianNMF(chains=2, draws=12, **options).fit(X, groups=groups)
    nmf.save(f"{name}.npz")
    np.savez_compressed(
        f"{name}-answers.npz",
        X=X.to_numpy(),
        components=nmf.components_,
        individual=nmf.individual_components_["b"],
        interval=nmf.components_interval(),
        weights=nmf.transform(X, groups),
        new_weights=nmf.transform(2 * X[:6], groups[:6]),
        weights_table=nmf.weights_table()[["presence", "weight", "low", "high"]].to_numpy(),
        imputed=nmf.impute(X, groups).to_numpy(),
        score=nmf.score(X, groups=groups),
        verdict=nmf.diagnostics_.verdict,
        converged=nmf.diagnostics_.converged,
        shares=nmf.posterior_.posterior["shares"].values,
    )


def write_table_results():
    X, _, catalogue = small_table()
    write_estimator(
        "sampled",
        n_components=2,
        n_individual=1,
        known=catalogue[:1],
        likelihood="negative-binomial",
        presence="table",
    )
    write_estimator("variational", n_components=3, n_individual=1, method="variational")
    write_estimator("catalogue", n_components=0, known=catalogue)
    X.to_csv("counts.csv")
    command = "factor counts.csv -o factored --components 3 --chains 2 --draws 12"
    subprocess.run([sys.executable, "-m", "bgsnmf", *command.split()], check=True)


if __name__ == "__main__":
    write_surface()
    write_audio_results()
    write_table_results()
