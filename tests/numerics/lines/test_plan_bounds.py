"""Each bound that the tree uses lies above every plan that it covers."""

import itertools

import numpy as np
import pytest
import reference
from line_support import Case, random_case

import kopt_pyomo as kopt
from kopt_pyomo.numerics.flow_models import CUTSET
from kopt_pyomo.numerics.lines.bounds import PlanBounds
from kopt_pyomo.numerics.lines.planes import Planes, most_lines
from kopt_pyomo.numerics.lines.tree import Tree
from kopt_pyomo.numerics.prices import plane_above_base
from kopt_pyomo.solvers.lines.trials import line_task

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


def task_of(case):
    return line_task(kopt.Problem.checked(case.network, case.new_lines, **case.options))


@pytest.mark.parametrize("seed", range(40))
def test_planes_and_screens_lie_above_every_feasible_plan(seed):
    case, rng = random_case(seed, 5), np.random.default_rng(seed)
    task = task_of(case)
    bounds, values = PlanBounds(task), {frozenset(plan): case.value(plan) for plan in case.plans()}
    feasible = {plan: value * (1 - 1e-9) for plan, value in values.items() if value >= 0}
    for chosen in list(values)[:6]:
        free = np.array(sorted(set(range(len(task.lines))) - chosen), dtype=int)
        lost = [*task.outages, *task.rows(chosen).tolist()] if task.outages else []
        for state in {None, *lost} - set(task.splitting(chosen)):
            shares = rng.random(len(free)) * rng.integers(2)
            tangent = bounds.tangent(chosen, state, free, shares)
            screened = dict(zip(free, bounds.with_one_more(chosen, state, free), strict=True))
            for plan, value in feasible.items():
                if plan >= chosen:
                    assert bounds.of_each([plan], state) >= value
                    built = np.isin(free, list(plan))
                    assert (tangent.planes.constants + tangent.planes.slopes @ built >= value).all()
                    if tangent.relief:
                        assert tangent.relief.constants + tangent.relief.slopes @ built >= 0
                    if built.sum() == 1:
                        assert screened[free[built][0]] >= value
    most, best = most_lines(task.lines.cost, task.left(frozenset())), max(values.values())
    if best > 0:
        assert bounds.interlacing(most, 1e-3 * best) >= best * (1 - 1e-9)


def test_the_plane_with_load_touches_the_chosen_plan():
    net = reference.random_network(0, 8, stress=0.9, rich=True)
    case = Case(net, [(0, 5, 1.0, 1, np.inf, 0.0), (2, 7, 2.0, 1, np.inf, 0.0)], 2)
    bounds = PlanBounds(task_of(case))
    for _ in range(20):
        planes = bounds.tangent(frozenset({0}), None, np.array([1]), np.zeros(1)).planes
    assert planes.constants[0] == pytest.approx(case.value([0]), rel=1e-9)
    assert planes.constants[1] > 1.01 * planes.constants[0]


@pytest.mark.parametrize("seed", range(10))
def test_the_cut_for_hosts_holds_at_other_injections_and_couplings(seed):
    net, rng = reference.random_network(seed, 8, rich=True), np.random.default_rng(seed)
    vector = rng.standard_normal(8)
    vector -= vector @ net.damping / net.damping.sum()
    slope = (vector[net.tail] - vector[net.head]) ** 2 / (vector**2 @ net.damping)
    plane = plane_above_base(net, None, CUTSET.solve(net).delta, slope, 0.99)
    for scale in (0.0, 0.1, 1.0):
        coupling = net.coupling + scale * rng.random(net.n_edges)
        omega = net.omega * (1 - scale * rng.random(8) / 3)
        omega -= omega.mean()
        quotient = slope @ (coupling * np.sqrt(1 - reference.delta(net, omega, coupling) ** 2))
        height = plane.in_omega(omega) + plane.by_coupling @ coupling
        assert height >= quotient * (1 - 1e-12)
        assert scale or height == pytest.approx(quotient)


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack_bounds_every_choice(seed):
    rng = np.random.default_rng(seed)
    planes, budget = Planes(rng.random(3), rng.random((3, 7))), rng.uniform(2, 9)
    cost = rng.uniform(0.5, 2, 7) if seed % 2 else np.ones(7)
    choices = np.array([x for x in itertools.product((0, 1), repeat=7) if cost @ x <= budget])
    heights = planes.constants + choices @ planes.slopes.T
    highest, with_each = planes.highest(cost, budget)
    assert (highest >= heights.max(axis=0) - 1e-12).all()
    assert (with_each >= (heights.min(axis=1)[:, None] * choices).max(axis=0) - 1e-12).all()
    assert seed % 2 or highest == pytest.approx(heights.max(axis=0))


@pytest.mark.parametrize("depth_first", [False, True])
def test_the_bound_holds_after_every_dive(stressed, monkeypatch, depth_first):
    if depth_first:
        monkeypatch.setattr("kopt_pyomo.numerics.lines.tree._MOST_STORED", 0)
    tree = Tree(
        line_task(kopt.Problem.checked(stressed, kopt.NewLines(budget=5), respect_limits=False))
    )
    bounds = []
    while not tree.closed:
        tree.dive()
        bounds.append(tree.bound)
    assert tree.best.value == pytest.approx(0.9053292, abs=1e-7)
    assert bounds == sorted(bounds, reverse=True) and bounds[0] > bounds[-1] >= tree.best.value
