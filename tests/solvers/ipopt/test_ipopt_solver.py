from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import hosts
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hosts import needs_asl, solve
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)

import kopt_pyomo as kopt

HS71_OPTIMUM = 17.0140173


def hs71():
    """Hock and Schittkowski's problem 71."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize={0: 1, 1: 5, 2: 5, 3: 1})
    m.radius = pyo.Param(initialize=40, mutable=True)
    m.pair = pyo.Expression(expr=m.x[0] * m.x[3])
    m.product = pyo.Constraint(expr=m.pair * m.x[1] * m.x[2] >= 25)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == m.radius)
    m.cost = pyo.Objective(expr=m.pair * (m.x[0] + m.x[1] + m.x[2]) + m.x[2])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return m


class Circle(ExternalGreyBoxModel):
    """x² + y² = 2, with the output x·y. Its matrices drop zeros, as users' often do."""

    def input_names(self):
        return ["x", "y"]

    def equality_constraint_names(self):
        return ["circle"]

    def output_names(self):
        return ["area"]

    def set_input_values(self, input_values):
        self.point = np.array(input_values)

    def evaluate_equality_constraints(self):
        return np.array([self.point @ self.point - 2])

    def evaluate_outputs(self):
        return np.array([self.point.prod()])

    def evaluate_jacobian_equality_constraints(self):
        return sp.coo_matrix([2 * self.point])

    def evaluate_jacobian_outputs(self):
        return sp.coo_matrix([self.point[::-1]])


class CurvedCircle(Circle):
    def set_equality_constraint_multipliers(self, values):
        self.on_circle = values[0]

    def set_output_constraint_multipliers(self, values):
        self.on_area = values[0]

    def evaluate_hessian_equality_constraints(self):
        return sp.coo_matrix(2 * self.on_circle * np.eye(2))

    def evaluate_hessian_outputs(self):
        return sp.coo_matrix([[0, 0], [self.on_area, 0]])


class CircleWithObjective(Circle):
    def has_objective(self):
        return True

    def evaluate_objective(self):
        return -self.point.sum()

    def evaluate_grad_objective(self):
        return -np.ones(2)


def circle(kind):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=kind())
    m.box.inputs["x"].value, m.box.inputs["y"].value = 1.5, 0.0
    if kind is not CircleWithObjective:
        m.area = pyo.Objective(expr=m.box.outputs["area"], sense=pyo.maximize)
    return m


def test_a_plain_nonlinear_model_and_its_duals():
    m = hs71()
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m)
    cost, by_radius, by_bound = pyo.value(m.cost), m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]
    assert cost == pytest.approx(HS71_OPTIMUM) == results.problem.upper_bound
    m.radius = 40.001
    solve(m)
    assert by_radius == pytest.approx((pyo.value(m.cost) - cost) / 0.001, rel=1e-3)
    m.radius = 40
    m.x[0].setlb(1.0001)
    solve(m)
    assert by_bound == pytest.approx((pyo.value(m.cost) - cost) / 0.0001, rel=1e-3)


def test_constraints_on_one_variable_keep_their_duals():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.tight = pyo.Constraint(expr=1 - 2 * m.x <= -5)
    m.slack = pyo.Constraint(expr=m.x >= 1)
    m.held = pyo.Constraint(expr=4 * m.y == 8)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert [m.dual[c] for c in (m.tight, m.slack, m.held)] == pytest.approx([-3, 0, 3], abs=1e-6)


@pytest.mark.parametrize("kind", [Circle, CurvedCircle, CircleWithObjective])
def test_other_peoples_grey_boxes(kind):
    m = circle(kind)
    solve(m)
    assert m.box.outputs["area"].value == pytest.approx(1, abs=1e-6)


def test_a_fixed_grey_box_input():
    m = circle(CurvedCircle)
    m.box.inputs["x"].fix(0.5)
    m.box.inputs["y"].value = 1.0
    solve(m)
    assert m.box.outputs["area"].value == pytest.approx(0.5 * np.sqrt(1.75))


@pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])
def test_the_solution_can_be_withheld_and_loaded_later(solver):
    m, twin = hosts.dispatch(), hosts.dispatch()
    results = solve(m, solver, load_solutions=False)
    assert all(power.value is None for power in m.power.values())
    m.solutions.load_from(results)
    solve(twin, solver)
    assert hosts.omega(m) == pytest.approx(hosts.omega(twin))
    assert m.dual[m.balance] == pytest.approx(twin.dual[twin.balance])


def test_silence_unless_tee(capfd):
    solve(hs71())
    assert capfd.readouterr() == ("", "")
    solve(hs71(), tee=True)
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_options_by_attribute_and_by_argument():
    with pyo.SolverFactory("kopt") as solver:
        solver.options["max_iter"] = 2
        stopped = solver.solve(hs71())
        assert stopped.solver.termination_condition == pyo.TerminationCondition.maxIterations
        assert stopped.solver.status == pyo.SolverStatus.warning
        options = {"max_iter": 100.0, "tol": "1e-9", "mu_init": 1, "mu_strategy": "monotone"}
        assert pyo.check_optimal_termination(solver.solve(hs71(), options=options))
    late = pyo.SolverFactory("kopt").solve(hs71(), timelimit=1e-9)
    assert late.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


@pytest.mark.parametrize("fault", ["radius", "bounds", "constant"])
def test_infeasible_models(fault):
    m = hs71()
    if fault == "radius":
        m.radius = 2
    else:
        m.extra = pyo.Constraint(expr=m.x[0] >= 6)
        m.x[0].fixed = fault == "constant"
    condition = pyo.SolverFactory("kopt").solve(m).solver.termination_condition
    assert condition == pyo.TerminationCondition.infeasible


def test_integers_are_sent_to_the_cuts_solver_unless_fixed():
    m = hs71()
    m.x[0].domain = pyo.Integers
    with pytest.raises(kopt.InputError, match=r'x\[0\].*"kopt.cuts"'):
        solve(m)
    m.x[0].fix(1)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(HS71_OPTIMUM)


def test_a_built_model_can_be_edited(stressed):
    m = kopt.build_model(stressed, kopt.Box(0.3))
    solve(m)
    assert m.sync.lambda2.value == pytest.approx(0.6787993, abs=1e-6)
    for rows in (m.box.supply, m.box.demand, m.box.relay):
        rows.deactivate()
    solve(m)
    assert m.sync.lambda2.value == pytest.approx(0.6889374, abs=1e-6)


def lambda2_by_pyomos_own_solver(m):
    solve(m, "cyipopt", options={"obj_scaling_factor": 100.0})
    return m.sync.lambda2.value


@pytest.fixture(scope="module")
def theirs():
    # The ASL library lowers its process's x87 precision, which shifts other tests' last digits.
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        yield lambda m: process.submit(lambda2_by_pyomos_own_solver, m).result()


@needs_asl
@pytest.mark.parametrize("options", [{}, {"formulation": "dense"}, {"hessian": "truncated"}])
@pytest.mark.slow
def test_pyomos_own_solver_finds_the_same_optimum(stressed, theirs, options):
    m = kopt.build_model(stressed, kopt.Box(0.3), **options)
    expected = theirs(m)
    solve(m)
    assert m.sync.lambda2.value == pytest.approx(expected, abs=1e-6)


@needs_asl
@pytest.mark.slow
def test_another_solver_cannot_overlook_outages(rts96, theirs):
    m = kopt.build_model(rts96.stressed(0.5), kopt.Box(0.3), outages=[(318, 223), (325, 121)])
    with pytest.raises(kopt.InputError, match="write_out_outages"):
        theirs(m)
    m.sync.write_out_outages()
    expected = theirs(m)
    solve(m)
    assert m.sync.lambda2.value == pytest.approx(expected, abs=1e-6)


def test_a_log_file_an_options_string_and_a_model_with_nothing_to_decide(tmp_path):
    m = hs71()
    solve(m, logfile=tmp_path / "log.txt", options_string="tol=1e-3 print_user_options=yes")
    assert "tol = 0.001" in (tmp_path / "log.txt").read_text()
    m.sphere.deactivate()
    m.x.fix(3)
    solve(m)


def test_a_tolerance_out_of_reach_ends_with_a_small_step_and_the_point():
    results = pyo.SolverFactory("kopt").solve(m := hs71(), options={"tol": 1e-30})
    assert results.solver.termination_condition == pyo.TerminationCondition.minStepLength
    assert pyo.value(m.cost) == pytest.approx(HS71_OPTIMUM)
