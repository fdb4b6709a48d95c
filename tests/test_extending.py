"""The table "Adding things" of docs/architecture.md, tried for real."""

import types
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from floor_support import plants
from hosts import solve
from load_margin import LoadMargin, MinLoadMargin
from marks import slow_but

import kopt_pyomo as kopt
from kopt_pyomo import cli
from kopt_pyomo.numerics import flow_models
from kopt_pyomo.outages import read_outages, without
from kopt_pyomo.problem.region import Point, Region
from kopt_pyomo.solvers import registry
from kopt_pyomo.solvers.outcome import Outcome
from kopt_pyomo.status import Status

NET = reference.random_network(1)


@dataclass(frozen=True)
class Within(kopt.ConstraintSet):
    """Each injection moves by `reach` at most."""

    reach: float

    def region(self, network):
        return Region(complete=True, omega=(network.omega - self.reach, network.omega + self.reach))

    def declare(self, block, network, omega, coupling):
        own = dict(zip(network.node_ids, network.omega.tolist(), strict=True))
        rows = {node: (own[node] - self.reach, omega[node], own[node] + self.reach) for node in own}
        block.range = pyo.Constraint(list(own), rule=rows)


def test_a_set_with_a_region_gets_the_proof():
    result = kopt.optimize(NET, Within(0.05))
    assert result.certificate == "global"
    best = reference.sdp_box(NET, NET.omega - 0.05, NET.omega + 0.05, 0.99)
    assert result.lambda2 == pytest.approx(best, rel=1e-6)


def test_a_subclass_that_declares_other_rows_inherits_no_proof():
    class Wider(Within):
        def declare(self, block, network, omega, coupling):
            Within(2 * self.reach).declare(block, network, omega, coupling)

    result = kopt.optimize(NET, Wider(0.05))
    assert (result.certificate, result.upper_bound) == ("local", None)
    assert result.lambda2 == pytest.approx(kopt.optimize(NET, Within(0.1)).lambda2, rel=1e-6)


class Parabolic(flow_models.CutSetModel):
    """The weight is K·(1 − δ²/2)."""

    name = title = "parabolic"
    linear = bounded = False

    def weights(self, coupling, delta):
        return coupling * (1 - delta**2 / 2)

    def _stiffness(self, delta):
        return 1 - delta**2 / 2, -delta, -np.ones(delta.shape)


def test_a_fourth_flow_model_is_one_class(monkeypatch):
    monkeypatch.setitem(flow_models.MODELS, "parabolic", Parabolic())

    def by_definition(network):
        weights = network.coupling * (1 - reference.delta(network) ** 2 / 2)
        return reference.eigenvalues(network, weights)[0]

    assert kopt.analyze(NET, flow="parabolic").lambda2 == pytest.approx(by_definition(NET))
    result = kopt.optimize(NET, kopt.Box(0.3), flow="parabolic")
    assert (result.status, result.upper_bound) == ("optimal", None)
    assert result.lambda2 == pytest.approx(by_definition(result.network))
    rival = kopt.optimize(NET, kopt.Box(0.3)).network
    assert result.lambda2 >= by_definition(rival) * (1 - 1e-7) > by_definition(NET)


def true_margin(network):
    """By bisection on the scale at which `analyze` still finds a steady state."""
    low, high = 1.0, 8.0
    while high - low > 1e-5:
        middle = (low + high) / 2
        solved = kopt.analyze(network.scaled(middle)).status != "no_steady_state"
        low, high = (middle, high) if solved else (low, middle)
    return low - 1


@pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
class TestAMeasureIsOneFile:
    """That file is tests/load_margin.py."""

    case = plants(0, machines=True)
    outages = (0, case.outage([7], [3]))

    def worst(self, network):
        return min(
            true_margin(without(network, lost)) for lost in read_outages(network, self.outages)
        )

    def test_in_a_screen(self):
        table = kopt.screen_outages(self.case.network, self.outages, measure=LoadMargin())
        assert table["load_margin"].iloc[0] == pytest.approx(
            self.worst(self.case.network), abs=1e-3
        )
        assert table["load_margin"].max() < table["load_margin_intact"].iloc[0]

    def test_as_a_floor_in_optimize(self):
        floor = MinLoadMargin(1.03 * self.worst(self.case.network), self.outages)
        sets = [kopt.Redispatch(), floor]
        result = kopt.optimize(self.case.network, sets, objective="least-change")
        assert result.status == "optimal" and result.floors["price"].item() > 0
        assert self.worst(result.network) == pytest.approx(floor.margin, abs=1e-3)

    @pytest.mark.parametrize("solver", slow_but(["kopt", "kopt.cuts"], "kopt.cuts"))
    def test_as_a_floor_in_a_host_and_in_check(self, solver):
        solve(m := self.case.host(flow="cutset"), solver)
        floor = MinLoadMargin(1.01 * self.worst(kopt.analyze(m.sync).network), self.outages)
        m = self.case.host(floors=[floor], flow="cutset")
        solve(m, solver)
        assert self.worst(kopt.analyze(m.sync).network) == pytest.approx(floor.margin, abs=1e-3)
        assert kopt.check(m)["load_margin"].item() == pytest.approx(floor.margin, rel=1e-4)


def test_a_method_is_one_function(monkeypatch):
    def no_load(problem, budget):
        return Outcome(Status.OPTIMAL, point=Point(0 * NET.omega, NET.coupling))

    monkeypatch.setitem(registry.BUILT_IN, "no-load", no_load)
    result = kopt.optimize(NET, kopt.Unconstrained(), method="no-load")
    assert (result.method, result.certificate) == ("no-load", "global")


def test_a_command_is_one_module(monkeypatch, capsys):
    command = types.ModuleType("kopt_pyomo.cli.size")
    command.HELP, command.add_arguments = "Count the nodes.", cli.common.add_case_arguments
    command.run = lambda arguments: print(cli.common.load_network(arguments).n_nodes) or 0
    monkeypatch.setattr(cli, "_COMMANDS", (*cli._COMMANDS, command))
    assert cli.main(["size", "rts96"]) == 0
    assert capsys.readouterr().out == "73\n"
