"""The kernel that suits a problem."""

from bgsnmf.bayes.kernels.base import Kernel
from bgsnmf.bayes.kernels.gibbs import PublishedGibbs
from bgsnmf.bayes.kernels.presence import PresenceKernel
from bgsnmf.bayes.kernels.shaped_gibbs import ShapedGibbs
from bgsnmf.bayes.kernels.table_kernel import HamiltonianKernel
from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.settings import ModelSettings


def table_kernel(settings: ModelSettings) -> HamiltonianKernel:
    return PresenceKernel() if settings.has_spikes else HamiltonianKernel()


def kernel_for(problem: Problem) -> Kernel:
    if isinstance(problem.likelihood, Cellwise):
        return table_kernel(problem.settings)
    return ShapedGibbs() if problem.shape else PublishedGibbs()
