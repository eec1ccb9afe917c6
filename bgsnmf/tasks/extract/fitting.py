"""Fit the joined dictionaries to one block of the mixture."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bgsnmf.solvers.divergences import DIVERGENCES
from bgsnmf.solvers.factorisation import random_atoms, random_weights
from bgsnmf.solvers.multiplicative import Factors, improved, objective
from bgsnmf.solvers.penalties import GroupSparsity, Penalty
from bgsnmf.solvers.sparse_coding import sparse_code
from bgsnmf.support.arrays import bucket, pad_to
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.extract.methods import Recipe

EPSILON = 1e-6  # of the data's mass
COMPONENT_SHARE = 0.01  # of the block penalty's λ₀, when both act: the ratio of the published values
TRIED = (0.0, 0.25, 1.0)  # times the recipe's strength
LOSS_ALLOWED = 0.03  # of the divergence without a penalty
STARTS = {"fast": 1, "default": 4, "best": 12}  # for a background, whose fit depends on its start
ASNA_TOLERANCE = {"fast": 1e-2, "default": 1e-3, "best": 1e-4}


@dataclass(frozen=True, eq=False)
class Atoms:
    """All sources' atoms side by side, each summing to one."""

    values: np.ndarray
    sources: np.ndarray  # each atom's source
    blocks: np.ndarray  # each atom's example, numbered over all sources
    examples: np.ndarray  # how many each source has


@dataclass(frozen=True, eq=False)
class Fitter:
    """`strength` is the user's λ₀, or None."""

    atoms: Atoms
    recipe: Recipe
    background: bool
    strength: float | None
    preset: str

    def _penalties(self, strength: float, size: int, free: int) -> tuple[Penalty, ...]:
        """λ grows with the size of the data, which is at mean one: neither length nor level matters."""
        recipe, atoms = self.recipe, self.atoms
        scale = np.ones(len(atoms.examples)) if recipe.absolute else size * atoms.examples
        kinds = {"block": atoms.blocks, "component": np.arange(len(atoms.blocks))}
        groups = {kind: np.r_[labels, [-1] * free].astype(int) for kind, labels in kinds.items()}
        sources = np.r_[atoms.sources, [-1] * free].astype(int)
        return tuple(
            GroupSparsity(
                groups[kind],
                strength * share * scale,
                sources,
                recipe.gamma,
                EPSILON * (1 if recipe.inside else size),
                recipe.inside,
            )
            for kind, share in zip(recipe.groups, (1, COMPONENT_SHARE), strict=False)
        )

    def _sparse_code(self, data: np.ndarray, atoms: np.ndarray, strength: float) -> Factors:
        norms = np.linalg.norm(atoms, axis=0) + 1e-30
        code = sparse_code(data, atoms / norms, sparsity=strength, tolerance=ASNA_TOLERANCE[self.preset])
        return Factors(atoms, code.weights / norms[:, None])

    def _strengths(self, usual: float) -> list[float]:
        """Those to try. A method that chooses has only one guess if it must be fast."""
        if not self.recipe.choose or self.strength is not None:
            return [usual]
        return [usual * share for share in (TRIED[1:2] if self.preset == "fast" else TRIED)]

    def fits(self, data: np.ndarray, seed: list[int]) -> tuple[list[Factors], float]:
        """The fits to average, with any background's atoms last, and the largest λ₀ among them.

        A method that chooses keeps every strength whose fit is nearly as close as without a penalty.
        """
        recipe, frames = self.recipe, data.shape[1]
        usual = recipe.strengths[self.background] if self.strength is None else self.strength
        extra = recipe.background_atoms * self.background
        if recipe.learning == "clusters" and not extra:
            return [self._sparse_code(data, self.atoms.values, usual)], usual
        padded = pad_to(data, bucket(frames, 64), axis=1)
        free = np.arange(self.atoms.values.shape[1] + extra) >= self.atoms.values.shape[1]
        updated = partial(improved, padded, divergence=recipe.divergence, exponent=recipe.exponent)

        def penalised(start: Factors, strength: float, iterations: int) -> Factors:
            penalties = self._penalties(strength, data.size, extra)
            return updated(start, iterations=iterations, free=free, penalties=penalties)

        def from_random_start(number: int, strength: float) -> Factors:
            rng = np.random.default_rng([*seed, number])
            atoms = np.concatenate([self.atoms.values, random_atoms(rng, data, extra)], axis=1)
            weights = random_weights(rng, padded, len(free))
            weights[free] *= recipe.background_start
            return penalised(Factors(atoms, weights), strength, recipe.fit_iterations)

        strengths = self._strengths(usual)
        fits = [from_random_start(0, strengths[0])]
        if len(strengths) > 1:  # the stronger ones go on from the first
            fits += thread_map(
                partial(penalised, fits[0], iterations=recipe.fit_iterations // 2), strengths[1:]
            )
            losses = [float(objective(padded, each, DIVERGENCES[recipe.divergence], ())) for each in fits]
            passed = [k for k, loss in enumerate(losses) if k == 0 or loss <= (1 + LOSS_ALLOWED) * losses[0]]
            fits, strengths = [fits[k] for k in passed], [strengths[k] for k in passed]
        if recipe.choose and extra:
            fits += thread_map(
                partial(from_random_start, strength=strengths[-1]), range(1, STARTS[self.preset])
            )
        if recipe.adapt_iterations:
            fits = thread_map(partial(updated, iterations=recipe.adapt_iterations, free=True), fits)
        if recipe.learning == "clusters":  # the updates above only found the background's atoms
            return [self._sparse_code(data, np.asarray(fits[0].atoms), usual)], usual
        return [Factors(atoms, weights[:, :frames]) for atoms, weights in fits], strengths[-1]
