import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_stress as ps
from pyomo_stress.models import problem_data
from pyomo_stress.physics.acflow import solve_flow


def instance_of(problem, **data):
    model = ps.models.ac()
    assert isinstance(model, pyo.AbstractModel)
    return model.create_instance(ps.models.data(problem, **data))


def case_with_equipment(rng, size=8):
    """Meshed, with off-nominal taps, phase shifters, line charging, shunts and tight generators."""
    label = 5 + 2 * np.arange(size)
    bus, gen = np.zeros((size, 13)), np.zeros((3, 10))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[:, 9], bus[:, 11], bus[:, 12] = label, 1, 1, 110, 1.5, 0.5
    bus[:3, 1], bus[0, 8] = (3, 2, 2), rng.uniform(-30, 30)
    bus[:, 2:6] = rng.uniform([0, -5, 0, -10], [25, 15, 2, 10], (size, 4))
    gen[:, 0], gen[:, 1], gen[:, 3], gen[:, 4], gen[:, 5], gen[:, 7] = (
        label[:3],
        25,
        12,
        -8,
        rng.uniform(0.99, 1.04, 3),
        1,
    )
    ends = [(rng.integers(k), k) for k in range(1, size)] + [rng.choice(size, 2, replace=False) for _ in range(3)]
    branch = np.zeros((len(ends), 11))
    branch[:, :2], branch[:, 10] = label[np.array(ends)], 1
    branch[:, 2:5] = rng.uniform([0, 0.04, 0], [0.04, 0.15, 0.05], (len(ends), 3))
    branch[::2, 8], branch[::3, 9] = rng.uniform(0.96, 1.04, len(ends))[::2], rng.uniform(-6, 6, len(ends))[::3]
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}


@pytest.mark.parametrize("seed", range(12))
def test_the_models_voltages_are_the_newton_flows(seed):
    """Devices and taps are fixed away from the model's start, and the flow is that of a case edited to match."""
    rng, q_limits = np.random.default_rng(seed), seed % 2 == 1
    case = case_with_equipment(rng)
    devices = pd.DataFrame({"bus": case["bus"][3:6, 0], "kind": ["statcom", "capacitor", "reactor"]})
    grid = ps.load_grid(case)
    problem = ps.Problem(
        grid, capacity_mvar=20, candidates=devices, controls=["taps"], objective="losses", q_limits=q_limits
    )
    instance, mvar = instance_of(problem), rng.uniform([-10, 0, -10], [10, 10, 0])
    for site, q in zip(instance.SITES, mvar, strict=True):
        instance.q[site].fix(q / 100)
    case["bus"][3, 3] -= mvar[0]
    case["bus"][4:6, 5] += mvar[1:]
    for control, members in zip(problem.controls.label, problem.controls.members, strict=True):
        instance.setting[control].fix(position := int(rng.integers(-3, 4)))
        case["branch"][[int(member.split(":")[1]) - 1 for member in members], 8] = 1 + 0.0125 * position
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(instance))
    modelled = [instance.v[h].value * np.exp(1j * instance.theta[h].value) for h in grid.buses.label.tolist()]
    flow = solve_flow(ps.load_grid(case), q_limits=q_limits)
    assert np.abs(flow.voltage - problem.states[0].before).max() > 1e-3
    np.testing.assert_allclose(modelled, flow.voltage, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("objective", "variable", "unit"),
    [("stress", "stress", 1), ("excess", "excess", 1), ("margin", "max_load_factor", 1), ("losses", "losses_mw", 100)],
)
def test_plain_pyomo_gives_what_solve_gives(objective, variable, unit):
    problem = ps.Problem("case14", band=(0.95, 1.07), objective=objective)
    instance = instance_of(problem)
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(instance))
    assert unit * pyo.value(instance.objective) == pytest.approx(ps.solve(problem, "ac")[variable].item(), rel=3e-4)


def test_a_users_constraint_binds_in_its_own_state():
    problem = ps.Problem("case30", scenarios={"night": 0.6, "peak": 1.2})
    instance = instance_of(problem)
    instance.site_rule = pyo.Constraint(expr=instance.q["peak", 8] <= 0.05)
    instance.voltage_rule = pyo.Constraint(expr=instance.v["night", 30] >= 1.0)
    plan = ps.solve_instance(instance, problem)
    assert plan.q_mvar.sel(scenario="peak", bus=8) == pytest.approx(5, abs=1e-3)
    assert plan.v_ac_pu.sel(scenario="night", bus=30) >= 1 - 1e-6
    assert plan.stress > 1.5 * ps.solve(problem, "ac").stress
    assert plan.secure_ac
    assert plan.scenario_stress.sel(scenario=plan.binding_scenario) == pytest.approx(plan.stress.item(), rel=1e-4)


def test_an_instances_banks_and_taps_end_on_real_positions_and_stay_free():
    problem = ps.Problem("case14", band=0.1, objective="losses", kind="capacitor", step_mvar=3, controls=["taps"])
    plan = ps.solve_instance(instance := instance_of(problem), problem)
    np.testing.assert_allclose(plan.q_mvar / 3, (plan.q_mvar / 3).round(), atol=1e-9)
    assert ((plan.tap_position == plan.tap_position.round()) | (plan.tap_position == plan.tap_position_before)).all()
    assert plan.losses_mw < plan.losses_before_mw
    assert not any(variable.fixed for variable in (*instance.q.values(), *instance.setting.values()))


def test_an_instance_with_a_count_chooses_sites():
    problem = ps.Problem("case14", band=0.1, objective="margin")
    instance = instance_of(problem, devices=2)
    instance.z[14].fix(0)
    plan = ps.solve_instance(instance, problem)
    assert plan.n_devices == 2
    assert not plan.placed.sel(bus=14)
    assert plan.attrs["solver"] == "bonmin"


@pytest.mark.parametrize(
    ("case", "published"), [("14_ieee", 2178.1), ("30_ieee", 8208.5), ("57_ieee", 37589), ("118_ieee", 97214)]
)
def test_with_free_generation_and_costs_it_gives_pglibs_optima(case, published):
    problem = ps.Problem(f"pglib:case{case}", candidates=[], objective="losses", controls=["set_points"], ratings=True)
    opf, tables, cost = instance_of(problem), problem.grid.source, 0
    for row, (gen, (a, b, c)) in enumerate(zip(tables.gen, tables.others["gencost"][:, 4:7], strict=True), 1):
        p = opf.p_gen[f"gen:{row}"]
        p.unfix()
        p.bounds = gen[9] / 100, gen[8] / 100
        cost += a * (100 * p) ** 2 + b * 100 * p + c
        if gen[0] in opf.REFERENCES:
            opf.q_gen[gen[0]].bounds = gen[4] / 100, gen[3] / 100
    opf.objective.deactivate()
    opf.generation_cost = pyo.Objective(expr=cost)
    plan = ps.solve_instance(opf, problem)
    assert pyo.value(cost) == pytest.approx(published, rel=3e-5)
    assert plan.secure_ac
    assert "p_gen" in plan.message.item()


def test_a_decoupled_model_does_not_pay_for_the_ac_data(monkeypatch):
    monkeypatch.setattr(problem_data, "scope_data", None)
    data = ps.models.data(ps.Problem("case9"))
    assert len(ps.models.linear().create_instance(data).x) == 6
    with pytest.raises(TypeError):
        ps.models.ac().create_instance(data)


def test_a_decoupled_model_refuses_what_it_cannot_express():
    with pytest.raises(ps.InputError, match='objective="margin"'):
        ps.models.linear().create_instance(ps.models.data(ps.Problem("case9", objective="margin")))


def test_an_instance_of_another_problem_or_without_a_point_is_refused():
    problem = ps.Problem("case9")
    with pytest.raises(ps.InputError, match="another problem"):
        ps.solve_instance(instance_of(problem), ps.Problem("case14"))
    with pytest.raises(ps.InputError, match="not those of this problem"):
        ps.solve_instance(instance_of(problem), ps.Problem(problem.grid.scaled(1.1)))
    instance = instance_of(problem)
    instance.too_high = pyo.Constraint(expr=instance.v[5] >= 1.099)
    with pytest.raises(ps.InfeasibleError, match="constraint of your own"):
        ps.solve_instance(instance, problem)
