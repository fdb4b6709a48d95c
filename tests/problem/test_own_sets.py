"""A user's own set frees what its rows use, and may have variables."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
import reference

import kopt_pyomo as kopt

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


@dataclass(frozen=True)
class Rule(kopt.ConstraintSet):
    """`rows(omega, coupling)` lists the set's rows."""

    rows: object

    def declare(self, block, network, omega, coupling):
        block.rows = pyo.ConstraintList()
        for row in self.rows(omega, coupling):
            block.rows.add(row)


def moved(result):
    return set(
        result.nodes.index[~np.isclose(result.nodes["omega"], result.nodes["omega_initial"])]
    )


def test_a_rule_on_couplings_moves_no_injection(rts96):
    cap = 1.1 * rts96.coupling[118]
    result = kopt.optimize(rts96, [kopt.TotalCoupling(0.2), Rule(lambda _, k: [k[118] <= cap])])
    assert result.status == "optimal" and not moved(result)
    assert result.network.coupling[118] == pytest.approx(cap, rel=1e-5)


def test_a_rule_frees_only_the_injections_and_couplings_that_it_names():
    net = reference.random_network(2, stress=0.7)
    w, k, (a, b) = net.omega, net.coupling, (net.node_ids[i] for i in (1, 4))

    def rows(omega, coupling):
        return [(w[1] - 0.1, omega[a], w[1] + 0.1), omega[b] <= 9, coupling[2] <= 2 * k[2]]

    result = kopt.optimize(net, Rule(rows))
    assert result.status == "optimal" and moved(result) == {a, b}
    assert np.flatnonzero(result.network.coupling != k).tolist() == [2]
    shifts = np.linspace(-0.1, 0.1, 41)[:, None] * (np.eye(net.n_nodes)[1] - np.eye(net.n_nodes)[4])
    doubled = k * (1 + (np.arange(net.n_edges) == 2))
    best = max(reference.lambda2(net, w + shift, doubled) for shift in shifts)
    assert result.lambda2 == pytest.approx(best, rel=1e-4)


def test_a_loop_over_the_couplings_means_the_tuned_ones(rts96):
    def rows(_, coupling):
        return [coupling[edge] <= 1.05 * rts96.coupling[edge] for edge in coupling]

    result = kopt.optimize(rts96, [kopt.TotalCoupling(branches=[0, 118]), Rule(rows)])
    assert result.status == "optimal"
    assert np.flatnonzero(result.network.coupling != rts96.coupling).tolist() == [0, 118]


def test_own_injections_keep_the_generators_limits(rts96):
    buses = [123, 223, 323]
    result = kopt.optimize(rts96, Rule(lambda omega, _: [sum(omega[bus] for bus in buses) <= 99]))
    assert result.status == "optimal" and moved(result) <= set(buses) and result.moved_mw > 1
    assert result.broken_limits.empty and abs(result.demand_change_mw) < 1e-6


def test_a_set_that_frees_nothing_is_refused(rts96):
    with pytest.raises(kopt.InputError, match="Rule lets nothing change"):
        kopt.optimize(rts96, Rule(lambda omega, _: [omega[123] <= 1]))


@dataclass(frozen=True)
class Curtailed(kopt.ConstraintSet):
    integer: bool = False

    def declare(self, block, network, omega, coupling):
        block.kept = pyo.Var(bounds=(0.8, 1), domain=pyo.Integers if self.integer else pyo.Reals)
        start = dict(enumerate(network.omega.tolist()[:-1]))
        block.even = pyo.Constraint(list(start), rule=lambda b, i: omega[i] == b.kept * start[i])


def chain(unit=1.0):
    edges = [(i, i + 1, 2 * unit) for i in range(3)]
    return kopt.Network.from_edges(edges, omega={0: unit, 3: -unit})


@pytest.mark.parametrize("unit", [1, 1e-6, 1e7])
def test_a_variable_of_its_own(unit):
    result = kopt.optimize(chain(unit), Curtailed())
    by_hand = unit * (2 - math.sqrt(2)) * math.sqrt(4 - 0.8**2)
    assert (result.status, result.lambda2) == ("optimal", pytest.approx(by_hand, rel=1e-6))


def test_a_variable_of_its_own_beside_new_lines():
    result = kopt.optimize(chain(), [Curtailed(), kopt.NewLines([(0, 3, 2.0), (0, 1, 2.0)], 1)])
    ring = kopt.Network.from_edges([(0, 1, 2), (1, 2, 2), (2, 3, 2), (0, 3, 2)], {0: 0.8, 3: -0.8})
    assert result.certificate == "global"
    assert result.lambda2 == pytest.approx(reference.lambda2(ring), rel=1e-5)


def test_a_variable_moves_though_its_rows_repeat_the_balance(rts96):
    class Shift(kopt.ConstraintSet):
        def declare(self, block, network, omega, coupling):
            block.x = pyo.Var(bounds=(-0.5, 0.5))
            start = dict(zip(network.node_ids, network.omega, strict=True))
            block.up = pyo.Constraint(expr=omega[318] == start[318] + block.x)
            block.down = pyo.Constraint(expr=omega[307] == start[307] - block.x)

    assert kopt.optimize(rts96, Shift()).moved_mw == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize("lever", [kopt.TotalCoupling(0.1), kopt.NewLines([(0, 3, 1.0)], 1)])
def test_what_a_set_fixes_holds(lever):
    class Fixed(kopt.ConstraintSet):
        def declare(self, block, network, omega, coupling):
            omega[0].fix(1.2)
            omega[3].fix(-1.2)

    result = kopt.optimize(chain(), [Fixed(), lever])
    assert result.status == "optimal"
    assert result.network.omega == pytest.approx([1.2, 0, 0, -1.2], abs=1e-7)


def test_a_rule_on_a_plants_bus_must_name_its_machine():
    net = kopt.load("two-area")
    for bus in (1, 3):
        rule = Rule(lambda omega, _, bus=bus: [omega[bus] >= 7])
        with pytest.raises(kopt.InputError, match=f"'{bus} machine 1'"):
            kopt.optimize(net, [kopt.Redispatch(), rule])


def test_an_integer_of_its_own_is_not_relaxed():
    with pytest.raises(kopt.InputError, match="kept is an integer"):
        kopt.optimize(chain(), Curtailed(integer=True))


@pytest.mark.parametrize("in_subclass", [False, True])
def test_each_ac_plan_gets_its_best_dispatch_under_the_rule(in_subclass):
    net, offers = kopt.load("two-area"), [(7, 9, 5.0), (7, 8, 5.0)]
    rule = Rule(lambda omega, _: [omega["1 machine 1"] >= 6.8])

    class Ruled(kopt.NewLines):
        def declare(self, block, *others):
            super().declare(block, *others)
            rule.declare(block, *others)

    sets = [Ruled(offers, 1)] if in_subclass else [kopt.NewLines(offers, 1), rule]
    result = kopt.optimize(net, [*sets, kopt.Redispatch(200)])
    built = [kopt.optimize(net, kopt.NewLines([offer], 1)).network for offer in offers]
    best = max(kopt.optimize(each, [kopt.Redispatch(200), rule]).lambda2 for each in built)
    assert (result.status, result.lambda2) == ("optimal", pytest.approx(best, rel=1e-5))


def test_a_search_by_trials_refuses_a_variable_that_it_cannot_decide():
    class Spare(kopt.NewLines):
        def declare(self, block, *others):
            super().declare(block, *others)
            block.spare = pyo.Var(bounds=(0, 1), initialize=0)
            block.one = pyo.Constraint(expr=block.build[0] <= block.spare)

    with pytest.raises(kopt.InputError, match="Spare has variables of its own"):
        kopt.optimize(kopt.load("two-area"), Spare([(7, 9, 5.0)], 1))


def test_build_model_tells_of_the_outages_that_it_leaves_out():
    net = kopt.Network.from_edges([(0, 1, 5), (1, 2, 5), (2, 0, 5), (2, 3, 5)], {0: 1, 3: -1})
    with pytest.warns(kopt.KoptWarning, match="leaves out each one that splits"):
        kopt.build_model(net, kopt.Box(0.1), outages="all")
