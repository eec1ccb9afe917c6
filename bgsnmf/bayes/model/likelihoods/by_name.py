"""The likelihoods of a table by their names."""

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.likelihoods.gaussian import Gaussian
from bgsnmf.bayes.model.likelihoods.negative_binomial import NegativeBinomial
from bgsnmf.bayes.model.likelihoods.poisson import Poisson
from bgsnmf.bayes.model.likelihoods.proportional import Proportional
from bgsnmf.bayes.model.likelihoods.student import Student

LIKELIHOODS: dict[str, type[Cellwise]] = {
    kind.name: kind for kind in (Gaussian, Poisson, NegativeBinomial, Student, Proportional)
}
