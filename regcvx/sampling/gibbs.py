"""The hierarchical Gibbs samplers of Section 4."""

import hashlib
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.choice import checked_solver, prepare
from regcvx.errors import UncertifiedWarning, warn
from regcvx.inputs.archives import check_array
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_count
from regcvx.inputs.progress import progress_bar, watching_compiler
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, objective_of
from regcvx.proof.claim import room_for
from regcvx.proof.reasons import Reason
from regcvx.proof.records import stored_claim
from regcvx.results.files import possible_values
from regcvx.results.samples import Chains
from regcvx.results.troubles import Troubles, explained
from regcvx.sampling.checkpoint import Checkpoint, Record
from regcvx.sampling.hierarchy import Hierarchy, Sums, at
from regcvx.sampling.independent import require_room
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.runaway import warn_of_collapse, warn_of_interpolation
from regcvx.sampling.start import fit
from regcvx.sampling.workers import Workers
from regcvx.solvers.auxiliary.completion import locate
from regcvx.solvers.base import Solver
from regcvx.streams import GIBBS, stream

_LONGEST = 4096  # steps between two reports
_ROUND_SECONDS = 0.7  # a round that is shorter is doubled, so that reports come about every second


@also_as_posterior
def gibbs(
    model: Any,
    draws: int,
    *,
    noise_precision: Any = None,
    prior_precision: Any = None,
    strength: Any = None,
    warmup: int = 200,
    chains: int = 2,
    thin: int = 1,
    start: Any = None,
    seed: Any = None,
    solver: Any = "clarabel",
    n_jobs: int | None = 1,
    progress: bool = True,
    checkpoint: Any = None,
) -> Chains:
    """Sample x together with its hyperparameters, from the conditionals of Section 4.

    Each step draws x as `Posterior.sample` does, and then the hyperparameters given x and the
    dimension of its face. Each hyperparameter is a `Gamma` to sample it, a number to fix it, or
    None to leave it as the posterior has it.

    Parameters
    ----------
    model : Posterior
        With a polyhedral regularizer. To sample δ or γ, its penalties must be positively
        homogeneous; its constraints need not be.
    draws : int
        How many to keep from each chain: one in `thin`, after `warmup` steps.
    noise_precision
        λ. It replaces a precision that was given as one number, and multiplies any other. A joint
        model has one for each likelihood, and takes one setting for them all or a list.
    prior_precision
        δ, likewise. If given, the regularizer is multiplied by √δ, as in Algorithm 4.1.
    strength
        γ, which multiplies the regularizer as given.
    start : array, optional
        The first x. By default it is a cross-validated MAP estimate.
    seed, solver, n_jobs, progress, checkpoint
        As in `Posterior.sample`. The chains run in parallel.

    Examples
    --------
    >>> import regcvx as rc
    >>> problem = rc.testproblems.deblurring(seed=0)
    >>> posterior = rc.Posterior(problem.A, problem.b, noise_precision=1, regularizer=rc.TV())
    >>> vague = rc.Gamma(1, 1e-4)
    >>> rc.gibbs(posterior, 20, warmup=20, noise_precision=vague, strength=vague, seed=0)
    Chains(2 × 20 draws of shape (128,), 40 certified)
    """
    objective = objective_of(model, choice := checked_solver(solver), progress)
    draws, chains = as_count("draws", draws), as_count("chains", chains)
    hierarchy = Hierarchy.checked(objective, noise_precision, prior_precision, strength)
    plan = _Plan(hierarchy, as_count("warmup", warmup, 0), as_count("thin", thin))
    require_room(objective, draws * chains)
    first = None if start is None else _checked_start(objective, start)
    run = {"sampler": "gibbs", "solver": str(choice)} | hierarchy.settings
    run["start"] = "fit" if first is None else hashlib.sha256(first.tobytes()).hexdigest()[:16]
    settings: dict[str, Any] = run | {"warmup": plan.warmup, "thin": plan.thin}
    with one_thread(), watching_compiler(progress):
        workers = Workers(objective, choice, prepare(objective, choice), n_jobs)
    collected, steps = _Collected(objective, plan, chains, draws), plan.warmup + draws * plan.thin
    with Checkpoint(checkpoint, seed, objective, settings) as log:
        log.replay(collected.add_stored)
        done = sum(min(state.step, steps) for state in collected.states.values())
        pace = watch_pace(
            objective, choice, workers.local, chains * steps - done, min(workers.count, chains)
        )
        with watching_compiler(progress):
            collected.begin(first, workers.local)
        with progress_bar(chains * steps, done, progress, "step") as bar:
            length = 1  # steps between reports, which grows
            while waiting := {c: s for c, s in collected.states.items() if s.step < steps}:
                began = time.monotonic()
                tasks = [
                    (plan, log.seed, c, s, min(s.step + length, steps)) for c, s in waiting.items()
                ]
                for record in workers.map(_advance, tasks, bar):
                    log.append(record)
                    collected.add(record)
                    bar.update(taken := int(record["stop"] - record["begin"]))
                    pace.update(taken, (at(objective, record["last_values"]), record["last_x"]))
                length = (
                    min(2 * length, _LONGEST)
                    if time.monotonic() - began < _ROUND_SECONDS
                    else length
                )
    settings |= {"draws": draws, "chains": chains, "sampled": hierarchy.sampled}
    settings |= collected.warn()
    *noise, prior, strength = collected.values
    traces = {
        "noise_precision": np.stack(noise, axis=-1) if objective.joint else noise[0],
        "strength": strength,
    }
    traces |= {"prior_precision": prior} if objective.prior else {}
    traces |= {"_chain": np.indices((chains, draws))[0], "_solved_at": collected.solved_at}
    return Chains._from_claim(objective, collected.claim, log.seed, settings, **traces)


@dataclass(frozen=True)
class _Plan:
    hierarchy: Hierarchy
    warmup: int
    thin: int

    def kept(self, steps: int) -> int:
        """How many of the first `steps` steps are kept."""
        return max(steps - self.warmup, 0) // self.thin


@dataclass(frozen=True, eq=False)
class _State:
    """All that the next step depends on."""

    step: int
    x: Array
    values: Array


def _checked_start(objective: Objective, start: Any) -> Array:
    x = objective.grid.flatten("start", start)
    if not locate(objective, x).feasible:
        raise ValueError("start must satisfy the regularizer's constraints")
    return x


def _advance(
    objective: Objective,
    solver: Solver,
    plan: _Plan,
    seed: int,
    chain: int,
    state: _State,
    stop: int,
) -> Record:
    """Run one chain from `state` up to step `stop`, and return a record of the draws it keeps."""
    x, values, first = state.x, state.values, plan.kept(state.step)
    kept = room_for(objective, plan.kept(stop) - first)
    (solved_at, trace), discarded = np.zeros((2, len(kept.x), len(values))), {}
    for step in range(state.step, stop):
        rng, current = stream(seed, GIBBS, chain, step), at(objective, values)
        data = current.targets.perturbed(rng.standard_normal((1, objective.targets.random_rows)))
        claim = solver.solve(current, data, 1, x)
        x, dimension = claim.x[0], int(claim.dimension[0])
        if (
            dimension < 0 and plan.hierarchy.scales_prior
        ):  # an uncertified point still lies on some face
            dimension = max(locate(objective, x).dimension, 0)
        sums = Sums.at(objective, x, claim.penalty)
        before, values = values, plan.hierarchy.given(objective, sums, dimension, rng)
        if (row := plan.kept(step) - first) < plan.kept(step + 1) - first:
            kept.fill(row, claim)
            solved_at[row], trace[row] = before, values
        elif claim.reason[0] not in (Reason.NONE, Reason.INEXACT_SOLVER):
            discarded[step] = claim.reason[0]
    place: dict[str, Any] = {
        "chain": chain,
        "begin": state.step,
        "stop": stop,
        "stalled_steps": list(discarded),
    }
    place["stalled_reasons"] = np.array(list(discarded.values()), np.int8)
    last = {"last_x": x, "last_values": values, "values": trace, "solved_at": solved_at}
    return {name: np.asarray(value) for name, value in (place | last).items()} | kept.arrays()


class _Collected:
    """The chains so far, from records that come from a checkpoint or from the workers."""

    def __init__(self, objective: Objective, plan: _Plan, chains: int, draws: int) -> None:
        self.objective, self.plan, self.chains, self.draws = objective, plan, chains, draws
        self.claim = room_for(objective, chains * draws)
        self.values = np.zeros((len(objective.likelihoods) + 2, chains, draws))
        self.solved_at = np.zeros((chains, draws, len(self.values)))
        self.states: dict[int, _State] = {}
        self.discarded = Counter[int]()  # the reasons of uncertified steps that aren't kept

    def begin(self, x: Array | None, solver: Solver) -> None:
        """Give a first state to the chains that have none."""
        if len(self.states) == self.chains:
            return
        objective, hierarchy = self.objective, self.plan.hierarchy
        with one_thread():
            x, size = (
                fit(objective, hierarchy, solver)
                if x is None
                else (x, locate(objective, x).dimension)
            )
            state = _State(0, x, hierarchy.given(objective, Sums.at(objective, x), size, None))
        self.states = {chain: self.states.get(chain, state) for chain in range(self.chains)}

    def add_stored(self, record: Record) -> None:
        """`add`, for a record that may be damaged."""
        for name in ("chain", "begin", "stop"):
            check_array(name, record[name], "i", ())
        chain, begin, stop = (int(record[name]) for name in ("chain", "begin", "stop"))
        count, width = self.plan.kept(stop) - self.plan.kept(begin), len(self.values)
        shapes = {"last_x": (self.objective.n,), "last_values": (width,), "values": (count, width)}
        shapes |= {"solved_at": (count, width)} if "solved_at" in record else {}
        for name, shape in shapes.items():
            check_array(name, record[name], "f", shape)
        check_array("stalled_steps", record["stalled_steps"], "if", (record["stalled_steps"].size,))
        if "stalled_reasons" in record:
            check_array(
                "stalled_reasons", record["stalled_reasons"], "i", record["stalled_steps"].shape
            )
        sound = np.isfinite(record["last_x"]).all() and all(
            possible_values(record[name]) for name in shapes if name != "last_x"
        )
        if not (
            sound and chain >= 0 and 0 < stop - begin <= _LONGEST and len(record["x"]) == count
        ):
            raise ValueError("it holds a state that no chain has")
        self.add(record)

    def add(self, record: Record) -> None:
        chain, begin = int(record["chain"]), int(record["begin"])
        reached = self.states[chain].step if chain in self.states else 0
        if chain >= self.chains or begin != reached:
            return
        solved_at = record["solved_at"] if "solved_at" in record else self._inferred(record)
        self.states[chain] = _State(int(record["stop"]), record["last_x"], record["last_values"])
        own = self.claim.rows(slice(chain * self.draws, (chain + 1) * self.draws))
        first = min(self.plan.kept(begin), self.draws)
        last = own.fill(first, stored_claim(self.objective, record))
        self.values[:, chain, first:last] = record["values"][: last - first].T
        self.solved_at[chain, first:last] = solved_at[: last - first]
        steps = self.plan.warmup + self.draws * self.plan.thin
        older = np.full(len(record["stalled_steps"]), Reason.NOT_RECORDED)
        reasons = record.get("stalled_reasons", older)
        self.discarded.update(reasons[record["stalled_steps"] < steps].tolist())

    def _inferred(self, record: Record) -> Array:
        """Return the values at which an older checkpoint's next record solved its draws, or NaN.

        They are those that the step before drew. That step was kept, if there is no thinning, or
        it may have ended the record before.
        """
        plan, found = self.plan, np.full_like(record["values"], np.nan)
        if not plan.hierarchy.sampled:
            return record["values"]
        if plan.thin == 1:
            found[1:] = record["values"][:-1]
        state = self.states.get(int(record["chain"]))
        if state and plan.kept(state.step + 1) > plan.kept(state.step):
            found[0] = state.values
        return found

    def warn(self) -> dict[str, Any]:
        """Give the warnings, and the settings that let a summary repeat them."""
        objective, hierarchy = self.objective, self.plan.hierarchy
        troubles = Troubles.of(objective, self.claim)
        troubles.warn(objective)
        found: dict[str, Any] = troubles.settings
        count, lines = explained(objective, self.discarded)
        if count and self.claim.certified.all():
            message = f"{count} steps in warm-up or thinning could not be certified"
            warn(f"{message}. The reasons are:{lines}", UncertifiedWarning)
        late = [
            self.claim.rows(slice(k * self.draws + self.draws // 2, (k + 1) * self.draws))
            for k in range(self.chains)
        ]
        warn_of_collapse(objective, hierarchy, late)
        with one_thread():
            found["interpolating"] = warn_of_interpolation(
                objective, hierarchy, late, self.values[..., self.draws // 2 :]
            )
        return {name: value for name, value in found.items() if value}
