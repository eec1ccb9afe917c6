"""The published model's likelihood as a quadratic in each factor. Λ = diag(τ) for a segment."""

from jax import Array

from bgsnmf.arrays import einsum, matmul
from bgsnmf.bayes.coordinates import Quadratic
from bgsnmf.bayes.parts import side_by_side
from bgsnmf.bayes.problem import Problem, State

# In this order XLA finds that both kinds of bases share X Sᵀ, and both kinds of weights Aᵀ Λ X.
ORDER = ("common_bases", "individual_bases", "common_weights", "individual_weights")


def _own_terms(
    problem: Problem, space: str, gram: Array, linear: Array, factor: Array
) -> tuple[Array, Array]:
    """From the terms for all bases, those of one subspace with the other held fixed."""
    first, second = slice(problem.settings.common), slice(problem.settings.common, None)
    own, other = (first, second) if space == "common" else (second, first)
    return gram[:, own, own], linear[:, own] - matmul(gram[:, own, other], factor[:, other])


def _basis_terms(problem: Problem, state: State, space: str) -> tuple[Array, Array]:
    """Per segment: S Sᵀ, and Λ (X − the other part) Sᵀ."""
    A, S = side_by_side(problem, state)
    gram, linear = _own_terms(problem, space, matmul(S, S.mT), matmul(S, problem.data), A)
    return gram, linear * state["noise_precision"][:, None]


def common_bases(problem: Problem, state: State) -> Quadratic:
    """For feature i: G = Σ_l τ_li S_r S_rᵀ and linear = Σ_l τ_li (X − A_h S_h)_i S_rᵀ."""
    gram, linear = _basis_terms(problem, state, "common")
    return Quadratic(
        einsum("ljk,lf->jkf", gram, state["noise_precision"])[None, None], linear.sum(axis=0)[None]
    )


def individual_bases(problem: Problem, state: State) -> Quadratic:
    """For feature i of a segment: G = τ_i S_h S_hᵀ and linear = τ_i (X − A_r S_r)_i S_hᵀ."""
    gram, linear = _basis_terms(problem, state, "individual")
    return Quadratic(gram[:, None, :, :, None], linear, state["noise_precision"])


def _weights(problem: Problem, state: State, space: str) -> Quadratic:
    A, S = side_by_side(problem, state)
    weighted = (A * state["noise_precision"][:, None]).mT
    gram, linear = _own_terms(problem, space, matmul(A, weighted), matmul(problem.data, weighted).mT, S)
    return Quadratic(gram[:, None, :, :, None], linear * problem.valid[:, None], problem.valid)


def common_weights(problem: Problem, state: State) -> Quadratic:
    """For each frame: G = A_rᵀ Λ A_r and linear = A_rᵀ Λ (x − A_h s_h)."""
    return _weights(problem, state, "common")


def individual_weights(problem: Problem, state: State) -> Quadratic:
    """For each frame: G = A_hᵀ Λ A_h and linear = A_hᵀ Λ (x − A_r s_r)."""
    return _weights(problem, state, "individual")
