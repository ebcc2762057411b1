import numpy as np
import pandapower.networks as pn
import pyomo.environ as pyo
import pytest

import pyomo_stress as ps

PROBLEM = ps.Problem("case30", "lossless", 0.05)


def instance_of(model, problem=PROBLEM, **data):
    abstract = model()
    assert isinstance(abstract, pyo.AbstractModel)
    return abstract.create_instance(ps.models.data(problem, **data))


@pytest.mark.parametrize(
    ("model", "data", "solver", "objective"),
    [
        (ps.models.linear, {}, "highs", 0.0105930),
        (ps.models.nonconvex, {}, "ipopt_casadi", 0.0026553),
        (ps.models.sparse, {"gamma": 0}, "highs", 0.0105930),
        (ps.models.cardinality, {"devices": 3}, "highs", 0.0666595),
    ],
)
def test_plain_pyomo_solves_each_model(model, data, solver, objective):
    instance = instance_of(model, **data)
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(instance))
    assert pyo.value(instance.objective) == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize("model", [ps.models.linear, ps.models.nonconvex, ps.models.cardinality])
def test_a_constraint_by_bus_label_binds_and_the_bound_knows_of_it(model):
    free = ps.solve_instance(instance_of(model, devices=4), PROBLEM)
    instance = instance_of(model, devices=4)
    instance.site_rule = pyo.Constraint(expr=instance.q[8] <= 0.05)
    before = [component.name for component in instance.component_objects(active=True)]
    result = ps.solve_instance(instance, PROBLEM)
    assert free.q_mvar.sel(bus=8) > 10
    assert result.q_mvar.sel(bus=8) <= 5 + 1e-5
    assert result.q_mvar.sel(bus=8) == pytest.approx(100 * instance.q[8].value, abs=1e-4)
    assert result.lower_bound > free.stress
    assert result.status == "optimal"
    assert [component.name for component in instance.component_objects(active=True)] == before


def test_an_untouched_instance_gives_what_solve_gives():
    result, direct = ps.solve_instance(instance_of(ps.models.linear), PROBLEM), ps.solve(PROBLEM)
    assert result.stress == pytest.approx(direct.stress.item(), abs=1e-8)
    assert result.total_mvar == pytest.approx(direct.total_mvar.item(), abs=1e-3)


def test_another_objective_claims_no_bound_on_the_stress():
    result = ps.solve_instance(instance_of(ps.models.sparse, gamma=0.1), PROBLEM)
    assert result.status == "feasible"
    assert np.isnan(result.lower_bound)


def test_states_index_by_name_and_label():
    problem = ps.Problem("case30", scenarios={"night": 0.6, "peak": 1.2})
    instance = instance_of(ps.models.cardinality, problem, devices=2)
    instance.z[30].fix(1)
    instance.q["peak", 30].setlb(0.02)
    result = ps.solve_instance(instance, problem)
    assert result.q_mvar.sel(scenario="peak", bus=30) >= 2 - 1e-6
    assert result.n_devices == 2


def test_internal_nodes_are_in_the_equations_and_not_in_the_result():
    net = pn.example_multivoltage()
    problem = ps.Problem(net, band=0.2)
    result = ps.solve_instance(instance_of(ps.models.linear, problem), problem)
    assert set(result.bus.values) <= set(net.bus.index)
    assert result.stress == pytest.approx(ps.solve(problem).stress.item(), abs=1e-7)


def test_a_users_own_contradiction_is_blamed_on_the_instance():
    instance = instance_of(ps.models.linear)
    instance.too_much = pyo.Constraint(expr=instance.q[8] >= 1)
    with pytest.raises(ps.InfeasibleError, match="constraint of your own"):
        ps.solve_instance(instance, PROBLEM)


@pytest.mark.parametrize("factor", [float("nan"), 1e15])
def test_numbers_that_highs_would_swallow_are_refused(factor):
    instance = instance_of(ps.models.linear)
    instance.odd = pyo.Constraint(expr=factor * instance.q[8] + instance.q[7] <= 1)
    with pytest.raises(ps.InputError, match="odd"):
        ps.solve_instance(instance, PROBLEM)


def test_an_instance_of_another_problem_is_refused():
    with pytest.raises(ps.InputError, match="another problem"):
        ps.solve_instance(instance_of(ps.models.linear), ps.Problem("case14"))
    with pytest.raises(ps.InputError, match="not those of this problem"):
        ps.solve_instance(instance_of(ps.models.linear), ps.Problem(PROBLEM.grid.scaled(1.5)))
    with pytest.raises(ps.InputError, match="create_instance"):
        ps.solve_instance(ps.models.linear(), PROBLEM)
