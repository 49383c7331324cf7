"""The stages of a fit, in order, on unconstrained coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shifr.particles import Particles
from shifr.solvers.fitting import annealing, convergence, doubts, importance
from shifr.solvers.fitting.annealing import Population
from shifr.solvers.fitting.convergence import Draws
from shifr.solvers.fitting.importance import Evidence
from shifr.solvers.fitting.log_density import LogDensity
from shifr.solvers.fitting.modes import Search
from shifr.solvers.fitting.variational import Mode

STAGES = ("finding modes", "surveying modes", "annealing", "running the flow", "weighting draws", "checking draws")
_UNSEEN = 0.02  # of the mass, past which the mixture is not used


class Sizes(NamedTuple):
    """The numbers of points that the stages use.

    `population` is for annealing whose draws are the result. One that only checks and searches has a quarter.
    """

    particles: int
    draws: int
    chains: int
    population: int


class Result(NamedTuple):
    """What the stages of a fit have found. `independent` is the number of the draws' separate histories."""

    particles: Particles
    settled: bool
    draws: Draws
    independent: int
    evidence: Evidence
    pareto_k: float
    modes: int


def run(
    log_pi: LogDensity,
    flow: Callable[[list[Mode]], tuple[Particles, bool]],
    sizes: Sizes,
    rng: np.random.Generator,
    begin: Callable[[str], None],
) -> Result:
    """Run the stages of a fit in their order.

    `flow` gives the particles for the modes, and whether they settled. `begin` is told of each stage.
    """
    begin("finding modes")
    search, population, found = Search(log_pi, rng), None, []

    def anneal(count: int) -> Population:
        begin("annealing")
        return annealing.anneal(log_pi, search.envelope, search.modes, count, rng)

    if search.is_multimodal:
        begin("surveying modes")
        latest = search.survey()
        population = anneal(sizes.population // (1 if search.crowded else 4))
        search.climb_from(population.x[np.argsort(-search.excess(population.x, search.modes))[: sizes.particles]])
        if latest > 0.02 and not search.crowded:
            found.append(f"New starts kept finding new modes, {len(search.modes)} so far, so some may be missing.")

    begin("running the flow")
    modes = search.modes
    particles, settled = flow(modes)
    begin("weighting draws")
    sample = importance.sample(log_pi, importance.proposal(log_pi, modes, particles, rng), sizes.draws, rng)

    begin("checking draws")
    evidence = sample.evidence
    if population is None:
        draws = convergence.verify(log_pi, modes, sample, sizes.chains, rng)
    elif sample.is_sound and sample.unseen(log_pi, population.x) <= _UNSEEN:
        draws = Draws(sample.x, sample.weights, "importance", [])
    elif not search.crowded:
        draws = convergence.mix(
            log_pi, modes, np.resize(rng.permutation(population.x), (sizes.chains, log_pi.dim)), rng
        )
    else:
        population = population if len(population.x) == sizes.population else anneal(sizes.population)
        x, own = population.path.reshape(-1, log_pi.dim), doubts.of_population(log_pi, population, search.envelope)
        draws, evidence = Draws(x, np.full(len(x), 1 / len(x)), "annealing", own), population.evidence
    independent = {"importance": sizes.draws, "chains": sizes.chains, "annealing": sizes.population}[draws.source]
    if draws.source != "importance":
        bridged = sample.bridged(log_pi, draws.x[-4 * independent :], independent)
        evidence = evidence if draws.source == "annealing" and not bridged.error < evidence.error else bridged
    found += doubts.of_gradient(log_pi, modes[0], rng) + draws.doubts
    found += doubts.of_draws(log_pi, modes, draws.x, draws.weights, rng)
    return Result(particles, settled, draws._replace(doubts=found), independent, evidence, sample.pareto_k, len(modes))
