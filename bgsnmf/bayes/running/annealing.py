"""A warm-up for the published model, which leads a chain to the mode with the fewest bases."""

import jax
import jax.numpy as jnp
import numpy as np

from bgsnmf.bayes.running.component_moves import regrouped_factors
from bgsnmf.bayes.running.driver import Chain, Driver
from bgsnmf.bayes.running.start import state_around

ANNEALED_SHARE = 0.7  # of the warm-up
FIRST_CEILING = 0.5  # a noise precision, for data of mean one


def annealed_warm_up(driver: Driver, chain: Chain, sweeps: int) -> None:
    """Hold the noise precision under a rising ceiling.

    While the noise is held high, the priors switch off every basis that the data does not demand,
    and the others return as it falls. At the true noise, duplicates would take far longer to merge.
    """
    last = float(np.median(chain.state["noise_precision"]))
    ceilings = np.geomspace(min(FIRST_CEILING, last), last, int(ANNEALED_SHARE * sweeps)).tolist()
    for ceiling in ceilings:
        chain.state = chain.state | {"noise_precision": jnp.minimum(chain.state["noise_precision"], ceiling)}
        driver.warm(chain, 1)
    if ceilings and (factors := regrouped_factors(driver.problem, chain.state)):
        chain.state = jax.device_put(state_around(driver.problem, factors), chain.key.sharding)
    driver.warm(chain, sweeps - len(ceilings))
