"""`BGSGibbs`: our kernels for the factors, and NUTS for any sites of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import NUTS, Gibbs
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from bgsnmf.bayes.model.segments import State
from bgsnmf.numpyro_api import block
from bgsnmf.numpyro_api.model import model
from bgsnmf.numpyro_api.tracing import Program, checked_trace, in_own_precision, is_latent, is_ours
from bgsnmf.support.arraylike import listed
from bgsnmf.support.compiling import tuned_jit
from bgsnmf.support.errors import InputError


class ComposedState(NamedTuple):
    z: State  # ours are constrained, and the user's are as NUTS has them
    potential_energy: Array  # minus the log joint density, on the constrained sites
    rng_key: Array
    diverging: Array
    gibbs: Any


def _is_constant(site: dict[str, Any]) -> bool:
    """Of all our sites, only the common weights can depend on the user's."""
    return is_ours(site) and site["name"] != "common_weights"


class _OwnSitesNUTS(NUTS):
    """It does not see the table's likelihood, which would cost time and swamp its energy in float32."""

    def wrap_model(self, wrapper: Callable[..., Any]) -> Any:
        return super().wrap_model(lambda model: handlers.block(wrapper(model), hide_fn=_is_constant))


def _composed(key: Array, gibbs: Any) -> ComposedState:
    ours, own = gibbs.block_states
    return ComposedState(gibbs.z, ours.potential_energy, key, ours.diverging | own.diverging, gibbs)


class BGSGibbs(MCMCKernel):
    """Gibbs sampling of `bgsnmf.model`, or of a model of your own that calls it once.

    `MCMC.run` takes the model's arguments. Your own continuous sites are sampled by NUTS, whether the factors
    depend on them through `weight_scale`, or they on the factors. What cannot be sampled exactly is refused.

    `init_params` may give any of the sites, as constrained values. With `jit_model_args=True`, pass
    one `Problem`, since the numbers of bases must not be traced.

    With `likelihood=`, the factors move by a Hamiltonian step that is tuned in the warm-up. Each chain starts
    as those of `BayesianNMF` do. Parallel chains cannot search over components, and try more point fits.

    It can also be a block of `numpyro.infer.Gibbs`, as ``(BGSGibbs(my_model), BGSGibbs.sites)``.

    Examples
    --------
    >>> mcmc = MCMC(BGSGibbs(), num_warmup=200, num_samples=500)
    >>> mcmc.run(jax.random.key(0), X, common=3, individual=2)
    >>> MCMC(BGSGibbs(my_model), num_warmup=400, num_samples=500).run(jax.random.key(0), X, age, outcome)
    """

    model = staticmethod(model)  # ArviZ reads the observed data through it
    sites = staticmethod(block.our_sites)
    sample_field = "z"
    default_fields = ("z", "potential_energy", "diverging")
    _gibbs: Any = None

    def __init__(self, model: Callable[..., Any] | None = None) -> None:
        if model is not None and not callable(model):
            raise InputError(f"BGSGibbs takes a NumPyro model that calls bgsnmf.model, not {model!r}")
        if model is not None and model is not BGSGibbs.model:
            self.model = model  # type: ignore[method-assign]
            self._gibbs = Gibbs([(block.FactorBlock(model, True), self.sites), (_OwnSitesNUTS(model), None)])

    def _start(self, key: Array, program: Program, warmup: int, given: State) -> State:
        """Of all sites. Those of NUTS are unconstrained."""
        problem = in_own_precision(program.call(given).problem)
        own = {name: x for name, x in given.items() if self._gibbs and name not in problem.site_shapes()}
        z = block.start(key, problem, warmup, {name: x for name, x in given.items() if name not in own})
        if not self._gibbs:
            if (program.args[:1] or [program.kwargs.get("X")])[0] is None:
                raise InputError(
                    "BGSGibbs needs the data X; draw from the prior with numpyro.infer.Predictive"
                )
            return z
        trace = checked_trace(program, z, own)
        sites = {name: site for name, site in trace.items() if is_latent(site) and not is_ours(site)}
        if unknown := own.keys() - sites.keys():
            raise InputError(f"init_params has {listed(sorted(unknown))}, which the model does not sample")
        if discrete := [name for name, site in sites.items() if site["fn"].support.is_discrete]:
            raise InputError(
                f"NUTS cannot sample the discrete sites {listed(discrete)}; sum them out, or give them a "
                "block of their own in numpyro.infer.Gibbs"
            )
        return z | {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in sites.items()}

    def init(
        self, rng_key: Array, num_warmup: int, init_params: State | None, model_args: Any, model_kwargs: Any
    ) -> Any:
        program = Program(self.model, model_args, model_kwargs or {})
        given = {site: jnp.asarray(value, float) for site, value in (init_params or {}).items()}

        def first(key: Array, z: State) -> Any:
            if not self._gibbs:
                return block.first_state(key, in_own_precision(program.call({}).problem), z, num_warmup)
            with numpyro.validation_enabled(False):  # `Gibbs` first draws from our prior, which may overflow
                return _composed(key, self._gibbs.init(key, num_warmup, z, model_args, model_kwargs))

        def start(key: Array, given: State) -> tuple[Array, State]:
            key, start_key = jax.random.split(key)
            return key, self._start(start_key, program, num_warmup, given)

        self._sample_fn = self.sample  # by this, `MCMC` knows that a run can go on without a new start
        if is_prng_key(rng_key):
            return tuned_jit(first)(*start(rng_key, given))
        starts = [start(key, {site: x[n] for site, x in given.items()}) for n, key in enumerate(rng_key)]
        return tuned_jit(jax.vmap(first))(*jax.tree.map(lambda *each: jnp.stack(each), *starts))

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        if not is_prng_key(state.rng_key):
            return jax.vmap(lambda each: self.sample(each, model_args, model_kwargs))(state)
        if not self._gibbs:
            return block.FactorBlock(self.model).sample(state, model_args, model_kwargs or {})
        key, *keys = jax.random.split(state.rng_key, 3)  # a run that goes on may bring a new key
        blocks = tuple(x._replace(rng_key=own) for x, own in zip(state.gibbs.block_states, keys, strict=True))
        return _composed(
            key, self._gibbs.sample(state.gibbs._replace(block_states=blocks), model_args, model_kwargs)
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        return self._gibbs.postprocess_fn(model_args, model_kwargs) if self._gibbs else identity

    def wrap_model(self, wrapper: Callable[..., Any]) -> block.FactorBlock:
        """As a block of another `Gibbs`, it moves only the sites of `bgsnmf.model`."""
        return block.FactorBlock(wrapper(self.model))

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return state

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sample_fn": None}
