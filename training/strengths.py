"""Choose each penalty's strength over a grid, as the papers do. A case is scored with the others' choice."""

import argparse
from pathlib import Path

import matching_cases
import numpy as np

import bgsnmf
from bgsnmf.cli.runtime import keep_compiled_code
from bgsnmf.tasks.extract.methods import RECIPES

BLOCK, COMPONENT = (2e-5, 1e-4, 5e-4, 2e-3, 1e-2), (1e-6, 1e-5, 5e-5, 2e-4, 1e-3)
GRIDS = {
    "universal-block": (8, 32, 128, 512),
    "universal-component": (16, 64, 256, 1024),
    "block": BLOCK,
    "relative-block": BLOCK,
    "component": COMPONENT,
    "relative-component": COMPONENT,
}


def main(data):
    cases = [
        (truth, {name: bgsnmf.learn(each, method="universal") for name, each in examples.items()})
        for truth, examples in matching_cases.cases(data)
    ]
    for method, grid in GRIDS.items():
        for background in (False,) if RECIPES[method].absolute else (False, True):
            found = np.array(
                [
                    [matching_cases.scored(*case, background, method=method, sparsity=x) for x in grid]
                    for case in cases
                ]
            )
            nsdr = np.nan_to_num(found[..., 0], nan=-np.inf).clip(-10)  # a silenced source has none
            chosen = (nsdr.sum(axis=0) - nsdr).argmax(axis=1)
            held, leads = (x[range(len(cases)), chosen] for x in (nsdr, found[..., 1]))
            print(
                f"{method}{', with a background' * background}: {nsdr.mean(axis=0).round(2)}; "
                f"on all: {grid[nsdr.sum(axis=0).argmax()]}; cross-validated: NSDR {held.mean():.2f}, "
                f"worst {held.min():.2f}, the match leads in {leads.mean():.0f} %",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds sounds and library")
    keep_compiled_code()
    main(parser.parse_args().data)
