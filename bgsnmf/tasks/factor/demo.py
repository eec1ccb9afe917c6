"""A small table of counts whose true components are known."""

from pathlib import Path

import numpy as np

NAMES = {
    "breakfast": "bread butter jam coffee milk eggs cereal juice",
    "pasta night": "pasta tomatoes garlic cheese basil wine bread onions",
    "baking": "flour sugar butter eggs milk chocolate yeast raisins",
}
SHOPS = 60


def write_demo_table(path: Path) -> np.ndarray:
    """Write what some shops sold of each product, and return the true baskets as (basket, product)."""
    rng = np.random.default_rng(0)
    products = list(dict.fromkeys(" ".join(NAMES.values()).split()))
    holds = np.array([[name in words.split() for name in products] for words in NAMES.values()])
    baskets = holds * rng.uniform(0.4, 1.6, holds.shape)
    baskets = (baskets + 0.01) / (baskets + 0.01).sum(axis=1, keepdims=True)
    counts = rng.poisson(rng.dirichlet(np.full(3, 0.7), SHOPS) * rng.lognormal(6, 0.4, (SHOPS, 1)) @ baskets)
    rows = [["shop", *products], *([f"shop {number}", *row] for number, row in enumerate(counts.tolist(), 1))]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return baskets
