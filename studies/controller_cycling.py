"""Does the accelerated controller come to rest? Run with: python studies/controller_cycling.py [problems] [--unguarded]

Each seeded problem has random sites and capacities, and a band only just wider than the narrowest that they can hold.
The agents of many problems run side by side, on the linear plant. --unguarded turns the safeguard off, for comparison.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from showing import print_table

import pyomo_stress as ps
from pyomo_stress.control.accelerated import Accelerated
from pyomo_stress.control.cost import Cost
from pyomo_stress.control.knowledge import Knowledge
from pyomo_stress.control.law import ROUNDS
from pyomo_stress.control.post import Post
from pyomo_stress.control.tuning import Tuning
from pyomo_stress.methods.dispatch.lp.linear import dispatch_linear
from pyomo_stress.options import EPSILON, GAP, NETWORKS, SHARPNESS
from pyomo_stress.problem.system import System, stack
from pyomo_stress.solvers.run import Run

GRIDS = [
    *("case14", "case24_ieee_rts", "case30", "case_ieee30", "case39", "case57", "case60nordic", "case89pegase"),
    *("case118", "case145", "case_ACTIVSg200", "case300", "case33bw", "case69", "case_RTS_GMLC"),
]
STEPS, LAST = 2000, 200
STILL = 1e-4  # p.u.: the tolerance of `simulate`


@dataclass(frozen=True)
class Ending:
    seed: int
    swing: float  # the furthest that a request went and came back in the last steps
    drift: float  # the furthest that one moved in them, start to end
    outside: float  # the band, in p.u.
    guarded: bool

    @property
    def cycles(self) -> bool:
        return not self.swing <= STILL


@cache
def _usual(name: str, network: str) -> System:
    return ps.Problem(name, network=network, band=0.01).systems()[0]


def tight_problem(seed: int) -> System:
    random = np.random.default_rng(seed)
    system = _usual(GRIDS[seed % len(GRIDS)], NETWORKS[random.integers(2)])
    count, size = len(system.injections), random.choice([0.2, 1, 5])
    chosen = system.injections.take(
        np.sort(random.choice(count, int(count * random.uniform(0.1, 1)) + 1, replace=False))
    )
    system = replace(system, injections=replace(chosen, q_min=size * chosen.q_min, q_max=size * chosen.q_max))
    narrowest = dispatch_linear(system.violating(), Run.start("LP", None, None, GAP, None)).level
    return system.widened(narrowest + random.choice([1e-4, 1e-3, 1e-2]))


def endings(seeds: Sequence[int], steps: int = STEPS, *, guarded: bool = True) -> Iterator[Ending]:
    """A problem leaves the run as soon as nothing in it moves any more."""
    systems = {seed: tight_problem(seed) for seed in seeds}
    for length in sorted({min(steps, 150), min(steps, 600), steps}):
        for ending in _side_by_side(systems, length, guarded) if systems else ():
            if length == steps or max(ending.swing, ending.drift, ending.outside) < 1e-7:
                del systems[ending.seed]
                yield ending


def _side_by_side(systems: dict[int, System], steps: int, guarded: bool) -> list[Ending]:
    system = stack(
        [replace(one, injections=replace(one.injections, site=0 * one.injections.site)) for one in systems.values()]
    )
    knowledge = Knowledge.of(system)
    law = Accelerated(knowledge, Tuning("accelerated", "injection", Cost(SHARPNESS, EPSILON)))
    post, requests = Post(knowledge.links, 0, 0, np.random.default_rng(0)), []
    for step in range(steps):
        if not guarded:
            law.safeguard.allowance[:] = np.inf
        law.measure(system.rows.q_load + law.q)
        for _ in range(ROUNDS):
            law.receive(*post.deliver(law.send()))
        outputs = law.act()
        if step >= steps - min(LAST, steps // 5):
            requests.append(law.request)
    # One turn is a device that meets a limit, or leaves one. It takes a second to make a cycle.
    moves = np.diff(requests, axis=0)
    rises, falls = np.cumsum(moves.clip(0), axis=0), np.cumsum(-moves.clip(max=0), axis=0)
    half = len(moves) // 2
    swing = np.minimum(
        np.minimum(rises[half], falls[half]), np.minimum(rises[-1] - rises[half], falls[-1] - falls[half])
    )
    figures = swing, np.abs(requests[-1] - requests[0]), np.abs(system.outside(system.deviation(outputs)))
    starts = np.cumsum([0, *(len(one.rows) for one in systems.values())])[:-1]
    worst = [np.maximum.reduceat(figure, starts).tolist() for figure in (*figures, law.safeguard.caution > 0)]
    return [Ending(*row) for row in zip(systems, *worst, strict=True)]


def main(count: int, guarded: bool) -> None:
    with np.errstate(all="ignore"):
        found = list(endings(range(count), guarded=guarded))
    for ending in found:
        if ending.cycles or ending.outside > STILL:
            print(GRIDS[ending.seed % len(GRIDS)], ending)
    row = {
        "Problems": len(found),
        "Cycling": sum(ending.cycles for ending in found),
        "Still creeping": sum(ending.drift > STILL and not ending.cycles for ending in found),
        "Outside the band by over 1e-4 p.u.": sum(not ending.outside <= STILL for ending in found),
        "Safeguard acted": sum(ending.guarded for ending in found),
    }
    print_table(f"Tight random problems after {STEPS:,} steps", [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.StressWarning)
    main(next((int(word) for word in sys.argv[1:] if word.isdecimal()), 500), "--unguarded" not in sys.argv)
