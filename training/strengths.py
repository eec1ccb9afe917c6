"""Choose each penalty's strength over a grid, as the papers do. A case is scored with the others' choice."""

import argparse
from functools import cache
from pathlib import Path

import matching_cases
import numpy as np

import bgsnmf
from bgsnmf.support.compile_cache import keep_compiled_code

BLOCK, COMPONENT = (2e-5, 1e-4, 5e-4, 2e-3, 1e-2), (1e-6, 1e-5, 5e-5, 2e-4, 1e-3)
# For each method: its grid, and the paper's strength without and with a background.
GRIDS = {
    "universal-block": ((8, 32, 128, 512), [128]),
    "universal-component": ((16, 64, 256, 1024), [64]),
    "block": (BLOCK, [1e-4, 1.0]),
    "relative-block": (BLOCK, [1e-4, 4e-4]),
    "component": (COMPONENT, [1e-6, 2e-8]),
    "relative-component": (COMPONENT, [1e-6, 5e-7]),
}
SILENCED_DB = -10  # what a case counts for at least; a silenced source has no NSDR


def main(data):
    cases = [
        (truth, {name: bgsnmf.learn(each, method="universal") for name, each in examples.items()})
        for truth, examples in matching_cases.cases(data)
    ]

    @cache
    def scores(method, background, strength):
        """(case, 2): the NSDR, and how often the match leads."""
        found = [matching_cases.scored(*case, background, method=method, sparsity=strength) for case in cases]
        return np.fmax(found, SILENCED_DB)

    print("mean NSDR, worst NSDR, per cent in which the match leads")
    for method, (grid, published) in GRIDS.items():
        for background, strength in zip((False, True), published, strict=False):
            tried = np.stack([scores(method, background, each) for each in grid], axis=1)
            totals = tried[..., 0].sum(axis=0)
            held = tried[range(len(cases)), (totals - tried[..., 0]).argmax(axis=1)]
            print(
                f"{method}{', with a background' * background}: best on all cases at {grid[totals.argmax()]}"
            )
            for label, found in (
                ("published", scores(method, background, strength)),
                ("cross-validated", held),
            ):
                nsdr, leads = found.T
                print(f"  {label}: {nsdr.mean():.2f}, {nsdr.min():.2f}, {leads.mean():.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds sounds and library")
    keep_compiled_code()
    main(parser.parse_args().data)
