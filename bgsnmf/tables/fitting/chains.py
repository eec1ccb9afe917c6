"""All chains of a table's fit. They move in rounds, and can be stored after any round."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bgsnmf.bayes.kernels.choice import kernel_for
from bgsnmf.bayes.model.likelihoods.by_name import LIKELIHOODS
from bgsnmf.bayes.model.segments import State
from bgsnmf.bayes.reading.components import Reader
from bgsnmf.bayes.running.driver import WARMING_UP, Driver
from bgsnmf.bayes.running.monitors import ComponentMonitor
from bgsnmf.bayes.running.schedule import Schedule
from bgsnmf.bayes.running.soft_catalogue import COURSE, Softening, is_inexact, softened, softened_problem
from bgsnmf.bayes.running.table_chain import TableChain, as_arrays, from_arrays
from bgsnmf.bayes.running.table_warm_up import TableWarmUp
from bgsnmf.support.parallel import cores, thread_map
from bgsnmf.support.storage import unprefixed
from bgsnmf.tables.fitting.layout import lay_out
from bgsnmf.tables.fitting.plan import Plan
from bgsnmf.tables.fitting.settings import FIXED
from bgsnmf.tables.fitting.supervision import Supervision
from bgsnmf.tables.results.checkpoint import Checkpoint


def _digest(*arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256()
    for x in (each for each in arrays if each is not None):
        digest.update(repr(x.shape).encode() + np.where(np.isnan(x), np.nan, x + 0.0).tobytes())
    return digest.hexdigest()


def _identity(plan: Plan) -> dict[str, Any]:
    """All that the chains are of. The keys are words for an error, and the names of settings."""
    return {
        "another table": _digest(plan.table.values),
        "other uncertainties": _digest(plan.table.uncertainty),
        "other groups": _digest(plan.group),
        "other known components": _digest(plan.catalogue.entries),
        "other opportunities": _digest(plan.catalogue.opportunities),
        "other covariates": _digest(plan.covariates.values if plan.covariates else None),
        "other priors": repr(asdict(plan.model.priors)),
    } | {name: np.asarray(getattr(plan.settings, name)).item() for name in FIXED}


class Standing(NamedTuple):
    """Where the chains stand after a round."""

    chains: tuple[TableChain, ...] = ()  # the independent starts first, and then those of the best answer
    running: tuple[int, ...] = ()  # the others have been set aside, as they are of a worse answer
    has_ended: bool = False  # by itself, and not by a limit or an interruption


def _checkpoint(plan: Plan, identity: dict[str, Any], standing: Standing) -> Checkpoint:
    stored = [as_arrays(each) for each in standing.chains]
    fields: dict[str, Any] = {
        "of": identity,
        "likelihood": plan.likelihood.name,
        "why_likelihood": plan.why_likelihood,
        "chains": [each for each, _ in stored],
        "running": standing.running,
        "has_ended": standing.has_ended,
    }
    arrays = {f"{n}/{name}": x for n, (_, own) in enumerate(stored) for name, x in own.items()}
    if plan.softening:
        arrays["moved_entries"], *fields["softening"] = plan.softening
    return Checkpoint(fields, arrays)


class TableChains:
    def __init__(self, plan: Plan, supervision: Supervision) -> None:
        self.supervision, self.identity = supervision, _identity(plan)
        self.standing = Standing()
        if supervision.earlier:
            self._restore(plan, supervision.earlier)
        else:
            self._set_up(plan)

    def _set_up(self, plan: Plan) -> None:
        settings, problem = plan.settings, lay_out(plan).problem
        if plan.known:
            self.entries = np.asarray(problem.held["common"][:, 0], float)
            problem = softened_problem(problem, plan.softening)
        schedule = Schedule(settings.chains, 1, settings.warmup)
        self.plan, self.problem = plan, problem
        self.driver = Driver(problem, kernel_for(problem), ComponentMonitor(), schedule)
        self.reader = Reader(problem, plan.table.shape[1])
        self.warm_up = TableWarmUp(self.driver, self.reader, jax.random.key(settings.seed))

    def _restore(self, plan: Plan, earlier: Checkpoint) -> None:
        fields, arrays = earlier
        earlier.check_is_of(self.identity, plan.settings.terms)
        likelihood = LIKELIHOODS[fields["likelihood"]]
        plan = replace(plan, likelihood=likelihood, why_likelihood=fields["why_likelihood"])
        if "softening" in fields:
            plan = replace(plan, softening=Softening(arrays["moved_entries"], *fields["softening"]))
        self._set_up(plan)
        stored = enumerate(fields["chains"])
        chains = tuple(from_arrays(self.driver, own, unprefixed(f"{n}/", arrays)) for n, own in stored)
        self.standing = Standing(chains, tuple(fields["running"]), fields["has_ended"])

    def __getitem__(self, number: int) -> TableChain:
        return self.standing.chains[number]

    def __len__(self) -> int:
        return len(self.standing.chains)

    @property
    def running(self) -> list[TableChain]:
        return [self[number] for number in self.standing.running]

    def checkpoint(self, has_ended: bool) -> Checkpoint:
        return _checkpoint(self.plan, self.identity, self.standing._replace(has_ended=has_ended))

    def update(self, **changes: Any) -> None:
        self.standing = self.standing._replace(**changes)
        self.supervision.keep(partial(_checkpoint, self.plan, self.identity, self.standing))

    def in_one_round(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Side by side. It raises `Stopped` if a limit is reached."""
        workers = max(cores(), len(self.driver.devices))
        return self.supervision.one_round(lambda: thread_map(work, items, workers))

    def add(self, new_chain: Callable[[int], TableChain], count: int) -> None:
        """So many chains, each after its first round of the warm-up."""
        numbers = range(len(self), len(self) + count)
        added = self.in_one_round(
            lambda n: self.warm_up.advanced(new_chain(n), self.supervision.round), numbers
        )
        self.update(chains=(*self.standing.chains, *added), running=(*self.standing.running, *numbers))

    def _run(
        self, stage: str, left: Callable[[TableChain], int], step: Callable[[TableChain], TableChain]
    ) -> None:
        """Make rounds until no running chain has sweeps left."""
        total = sum(map(left, self.running))
        while behind := list(filter(left, self.running)):
            self.supervision.progress(stage, max(1 - sum(map(left, behind)) / total, 0))
            moved = {each.number: each for each in self.in_one_round(step, behind)}
            self.update(chains=tuple(moved.get(each.number, each) for each in self.standing.chains))

    def warm(self, stage: str = WARMING_UP) -> None:
        self._run(
            stage, self.warm_up.sweeps_left, partial(self.warm_up.advanced, most=self.supervision.round)
        )

    def sample(self, stage: str, goal: int, most_draws: int) -> None:
        def step(now: TableChain) -> TableChain:
            return now.sampled_to(
                self.driver, min(now.chain.sampled + self.supervision.round, goal), most_draws
            )

        self._run(stage, lambda each: max(goal - each.chain.sampled, 0), step)

    def settle_catalogue(self) -> None:
        """If the warm chains show that the catalogue is not exact, estimate how far it is off.

        The chains share that estimate as they make it. So they are dropped, and new ones must start.
        """

        def states() -> list[State]:
            return [each.chain.state for each in self.running]

        if not self.plan.softening:
            if not is_inexact(self.problem, states()):
                self.plan = replace(self.plan, softening=Softening.exact(self.entries))
                return
            self._set_up(replace(self.plan, softening=softened(self.problem, states(), self.entries, None)))

        def step(now: TableChain) -> TableChain:
            chain = self.driver.adopted(now.number, now.chain)
            return replace(now, chain=chain, last=self.driver.warm(chain, COURSE.sweeps, 0.1))

        def first_round(number: int) -> TableChain:
            return self.warm_up.advanced(self.warm_up.independent(number), self.supervision.round)

        while (last := self.plan.softening) and not last.is_final:
            self.supervision.progress("Adjusting the catalogue", last.steps / COURSE.steps)
            chains = self.in_one_round(step, self.running)
            latest = softened(self.problem, [each.chain.state for each in chains], self.entries, last)
            self._set_up(replace(self.plan, softening=latest))
            if latest.is_final:  # within the same round, so that no checkpoint has the old chains for warm
                chains = thread_map(first_round, range(len(chains)))
            self.update(chains=tuple(chains))

    def go_on_under(self, plan: Plan) -> None:
        """The likelihood is settled. If it is another one, the chains must settle again."""
        if isinstance(self.problem.likelihood, plan.likelihood):
            self.plan = plan
            return
        self._set_up(plan)
        self.update(chains=tuple(map(self.warm_up.without_noise, self.standing.chains)))
