"""A user's model as our kernels see it: its call of `bgsnmf.model`, and the density of its other sites."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.infer.util import compute_log_probs
from numpyro.ops.provenance import eval_provenance

from bgsnmf.bayes.model.likelihoods.cellwise import Cellwise
from bgsnmf.bayes.model.problem import Problem
from bgsnmf.bayes.model.segments import BASES, WEIGHTS, State
from bgsnmf.numpyro_api.model import Call, listening
from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError

Trace = dict[str, dict[str, Any]]
REMEDY = "NUTS may sample that model"


class _Heard(Exception):
    """Ends a run of the model at its call of `bgsnmf.model`."""


def is_ours(site: dict[str, Any]) -> bool:
    return bool(site.get("infer", {}).get("bgsnmf"))


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


@dataclass(frozen=True, eq=False)
class Program:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]

    def _with(self, values: State) -> Callable[..., Any]:
        """Latent sites that have no value lie near their prior's median."""
        seeded = handlers.seed(handlers.substitute(self.model, values), 0)
        return handlers.substitute(
            seeded, substitute_fn=lambda x: None if x["value"] is not None else init_to_median(x)
        )

    def call(self, values: State) -> Call:
        heard: list[Call] = []

        def stop(call: Call) -> None:
            heard.append(call)
            raise _Heard

        with listening(stop), suppress(_Heard):
            self._with(values)(*self.args, **self.kwargs)
        if not heard:
            raise InputError(f"the model never calls bgsnmf.model; {REMEDY}")
        return heard[0]

    def trace(self, values: State) -> tuple[Trace, Call]:
        heard: list[Call] = []

        def listen(call: Call) -> None:
            if heard:
                raise InputError(f"the model calls bgsnmf.model more than once; {REMEDY}")
            heard.append(call)

        with listening(listen):
            trace = handlers.trace(self._with(values)).get_trace(*self.args, **self.kwargs)
        return trace, heard[0]

    def own_terms(self, values: State) -> State:
        """The log density of each site that is not one of `bgsnmf.model`."""
        own = handlers.block(handlers.substitute(self.model, values), hide_fn=is_ours)
        return compute_log_probs(own, self.args, self.kwargs, {})[0]

    def dependent_sites(self, values: State) -> dict[str, frozenset[str]]:
        """The user's sites whose density depends on some of these values, each with the names of those."""
        found = eval_provenance(lambda **some: self.own_terms(some), **values)
        return {name: sources for name, sources in found.items() if sources}


def _check_handlers(trace: Trace, call: Call) -> None:
    """Our kernels know the density of our sites by heart, so nothing may have changed it."""
    for name, (distribution, value, observed) in call.sampled.items():
        site = trace.get(name)
        if site is None or site["type"] != "sample":
            cause = "hidden, renamed or rewritten, as by the handlers block, scope and reparam"
        elif site["value"] is not value or (site["value"] is not observed and site["is_observed"]):
            cause = "fixed, as by the handlers condition and do"
        elif site["scale"] is not None:
            cause = "scaled, as by the handler scale"
        elif site["fn"] is not distribution:
            cause = "masked or repeated, as by the handlers mask and plate"
        else:
            continue
        raise InputError(f"BGSGibbs cannot sample this model exactly: the site {name!r} is {cause}; {REMEDY}")
    if call.sampled["X"].observed is None:
        raise InputError("BGSGibbs needs the data X; draw from the prior with numpyro.infer.Predictive")


def _check_dependents(problem: Problem, dependents: dict[str, frozenset[str]]) -> None:
    names = listed(dependents)
    if not dependents:
        return
    if not isinstance(problem.likelihood, Cellwise):
        raise InputError(
            f"the sites {names} depend on the factors, which the published sweep cannot take into account; "
            "give bgsnmf.model a likelihood, such as likelihood='gaussian'"
        )
    if problem.settings.has_spikes:
        raise InputError(
            f"the sites {names} depend on the factors, which the moves of presence='sample' cannot take into "
            "account; use presence='table'"
        )
    if others := sorted(set().union(*dependents.values()) - {*BASES, *WEIGHTS}):
        raise InputError(
            f"the sites {names} may depend on the factors, but not on {listed(others)}; {REMEDY}"
        )


def checked_trace(program: Program, ours: State, own: State) -> Trace:
    """The trace at these values of our sites and of some of the user's. What cannot be sampled is refused."""
    trace, call = program.trace(ours | own)
    _check_handlers(trace, call)
    values = {name: site["value"] for name, site in trace.items() if is_latent(site) and not is_ours(site)}
    fixed = Program(handlers.substitute(program.model, values), program.args, program.kwargs)
    _check_dependents(call.problem, fixed.dependent_sites(ours))
    return trace


def in_own_precision(problem: Problem) -> Problem:
    """NumPyro's may be 64 bits."""
    return jax.tree.map(lambda x: jnp.asarray(x, float), problem)


def total(terms: State) -> Array:
    return sum(terms.values(), jnp.zeros(()))
