"""The paper's heuristic: LPs that weigh each injection by the inverse of its size in the pass before."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_stress.advice import Advice
from pyomo_stress.errors import SolverError
from pyomo_stress.grid.model import Array
from pyomo_stress.methods.dispatch.lp.level_program import LevelProgram, Lowest
from pyomo_stress.methods.dispatch.lp.linear import dispatch_anyway, dispatch_linear
from pyomo_stress.methods.dispatch.point import NoDispatch
from pyomo_stress.methods.dispatch.ties import with_room
from pyomo_stress.methods.placement.goal import Choice, Goal, NoPlacement, sized
from pyomo_stress.models.decoupled.instances import instance_of
from pyomo_stress.models.decoupled.sparse import sparse
from pyomo_stress.problem.system import System
from pyomo_stress.progress import report
from pyomo_stress.solvers.run import OutOfTime, Run

_EPSILON = 1e-3  # p.u., or a hundredth of the largest capacity if that is less, as on a low-voltage grid
_TILT = 0.01
_PASSES = 20
_IDLE = 1e-4  # of ε
_GAMMAS = (1e-8, 1e2)  # at the upper end the level counts for nothing beside one device
_HALVINGS = 12
_TRIED = 5  # sites, for each device that is added


class Reweighter:
    """Holds one instance, and the sites that each γ gave, for all the goals of a sweep."""

    def __init__(self) -> None:
        self.system: System | None = None

    def _attach(self, system: System, run: Run) -> None:
        if system is self.system:
            return
        self.system = system
        try:
            self.least = dispatch_linear(system.relaxed(), run.within(run.remaining / 2).with_grace()).bound
        except NoDispatch:
            self.least = math.inf
        except OutOfTime:  # the passes can do with a weaker bound
            self.least = system.floor
        self.epsilon = min(_EPSILON, system.sites.largest_capacity / 100) or _EPSILON
        self.instance = instance_of(sparse, system)
        self.session = run.plugin.open(self.instance)
        self._program: LevelProgram | None = None
        self._outputs: dict[float, Array] = {}
        self._polished: dict[bytes, tuple[float, Array]] = {}

    def choose(self, system: System, goal: Goal, run: Run, known: Choice | None = None) -> Choice:
        self._attach(system, run)
        if self.least == math.inf:
            raise NoPlacement
        if goal.gamma is not None:
            tried = [(goal.gamma, self._output(system, goal.gamma, run.with_grace()) > 0)]
        else:
            tried = self._search(system, goal, run)
        best = self._best(system, goal, tried, run)
        if goal.devices is not None:
            gamma, sites = _GAMMAS[1], system.sites.existing
            if best is not None:
                gamma, sites = best.gamma or 0.0, sites | (self._polish(system, best.sizes > 0, run)[1] > 0)
            more = [(gamma, chosen) for chosen in self._filled(system, sites, goal.devices, run)]
            best = self._best(system, goal, tried + more, run)
        if best is None:
            run.check_clock()
            raise SolverError(
                "The reweighted heuristic found no sites within the limit that hold the band, which does not prove "
                f"that there are none. {Advice('method', 'exact')} decides it."
            )
        return best

    def _output(self, system: System, gamma: float, run: Run) -> Array:
        """Each site's largest |q| once the passes have settled."""
        if gamma in self._outputs:
            return self._outputs[gamma]
        report(f"Reweighting at γ = {gamma:.3g}")
        m, site, new = self.instance, system.injections.site, ~system.sites.existing
        # Equal weights would leave the first pass with many optima, and the answer would hang on the last basis.
        weight, output = 1 + _TILT * np.linspace(0, 1, len(new)), None
        scale = 1 / np.clip(gamma, 1e-4, 1)  # keeps small costs above the solver's tolerance
        for _ in range(_PASSES if gamma else 1):
            # With γ = 0 a trace of weight still keeps devices idle that do nothing for the level.
            cost = (scale * max(gamma, _GAMMAS[0]) * weight * new)[site]
            self.session.minimise((m.level, np.full(1, scale)), (m.supplied, cost), (m.absorbed, cost))
            outcome = self.session.solve(run.settings())
            if outcome.status == "infeasible" and output is None:
                raise NoPlacement
            if outcome.status != "optimal":
                if output is None:
                    raise run.failure(outcome)
                return output
            before, output = output, np.zeros(len(new))
            np.maximum.at(output, site, np.abs(self.session.values(m.q)))
            output[output < _IDLE * self.epsilon] = 0
            if before is not None and np.allclose(output, before, rtol=1e-4, atol=_IDLE * self.epsilon):
                break
            weight = 1 / (output + self.epsilon)
        assert output is not None
        self._outputs[gamma] = output
        return output

    def _search(self, system: System, goal: Goal, run: Run) -> list[tuple[float, Array]]:
        """Bisect on log γ for the densest sites within the limit. The count may rise with γ, so all are kept."""
        low, high = _GAMMAS
        tried = [(high, self._output(system, high, run.with_grace()) > 0)]
        with suppress(OutOfTime):
            for _ in range(_HALVINGS):
                gamma = math.sqrt(low * high)
                tried.append((gamma, chosen := self._output(system, gamma, run) > 0))
                few_enough = goal.cheapest or self._within(system, goal, chosen, run)
                low, high = (low, gamma) if few_enough else (gamma, high)
                if goal.cheapest and gamma < 1e-4:
                    break
        if goal.devices is not None and not any(self._within(system, goal, chosen, run) for _, chosen in tried):
            for gamma, _ in tried.copy():  # as a last resort, the largest of too many
                output = np.where(system.sites.existing, 0, self._outputs.get(gamma, 0))
                tried.append((gamma, np.argsort(np.argsort(-output, kind="stable")) < goal.devices))
        return tried

    def _filled(self, system: System, chosen: Array, devices: int, run: Run) -> Iterator[Array]:
        """No γ may give as many sites as are allowed. Add one at a time, among those that do most for the worst bus."""
        run, relaxed, new = run.auditing(), system.relaxed(), ~system.sites.existing
        if chosen[new].sum() >= devices or not run.remaining:
            return
        program = self._program = self._program or LevelProgram(relaxed, run)

        def lowest(sites: Array) -> Lowest:
            program.allow(sites)
            return program.lowest(run) or Lowest(math.inf, math.inf, [])

        now, i = lowest(chosen), relaxed.injections
        while chosen[new].sum() < devices and now.proofs and now.level > with_room(self.least):
            proof = now.proofs[-1]
            supply = np.bincount(i.site[proof.injections], proof.supplies(i.q_min, i.q_max), len(new)) * ~chosen
            options = [chosen | (np.arange(len(new)) == site) for site in np.argsort(-supply)[:_TRIED] if supply[site]]
            if not options:
                return
            now, chosen = min(((lowest(sites), sites) for sites in options), key=lambda option: option[0].level)
            yield chosen

    def _within(self, system: System, goal: Goal, chosen: Array, run: Run) -> bool:
        sizes = sized(chosen) if goal.budget is None else self._polish(system, chosen, run)[1]
        return goal.allows(system.sites, sizes)

    def _polish(self, system: System, chosen: Array, run: Run) -> tuple[float, Array]:
        """The level of the LP on these sites alone, and the sizes that it uses."""
        if (key := chosen.tobytes()) not in self._polished:
            few, sizes = system.on_sites(sized(chosen | system.sites.existing)), np.zeros(len(chosen))
            try:
                dispatch = dispatch_anyway(few, run.within(run.remaining / _HALVINGS))
                np.maximum.at(sizes, few.injections.site, np.abs(dispatch.q))
                self._polished[key] = dispatch.level, sizes
            except NoDispatch:
                self._polished[key] = math.inf, chosen * 1.0
        return self._polished[key]

    def _best(self, system: System, goal: Goal, tried: list[tuple[float, Array]], run: Run) -> Choice | None:
        sites, options = system.sites, []
        for gamma, chosen in tried:
            if not self._within(system, goal, chosen, run):
                continue
            level, used = self._polish(system, chosen, run)
            if level < math.inf:
                capped = goal.budget is not None and sites.unit_cost > 0
                sizes = np.where(capped, used, sized(chosen | sites.existing))
                merit = (goal.spent(sites, used), level) if goal.cheapest else (round(level, 8), used.sum())
                options.append((merit, Choice(sizes, level, math.nan if goal.cheapest else self.least, gamma)))
        return min(options, key=lambda option: option[0])[1] if options else None
