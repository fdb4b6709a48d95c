"""Seeded DC dispatches, each written twice: as a plain matrix, and as people write in Pyomo."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, milp

import kopt_pyomo as kopt


@dataclass
class Column:
    low: float
    high: float
    cost: float = 0.0
    kind: str = "power"


class Dispatch:
    """In per unit and with costs near 1, but for the penalty on shed load.

    The block sees two areas and one tie, so its floor is a limit on the first area's export.
    """

    def __init__(self, seed, integer):
        self.rng = rng = np.random.default_rng(seed)
        self.columns, self.rows, self.integer = [], [], integer
        size = int(rng.integers(2, 6))
        load, penalty = rng.uniform(0.2, 2, size), 10 ** rng.uniform(1, 7)
        spread = 10 ** rng.uniform(-1.5, 0.5)
        angle = [self.add(-3, 3, kind="angle") if bus else self.add(0, 0) for bus in range(size)]
        made = [{self.add(0, demand, penalty): 1.0} for demand in load]
        outputs = []
        for bus in [0, *rng.integers(0, size, size + 2)]:
            most = rng.uniform(0.3, 1) * load.sum()
            outputs.append(power := self.add(0, most, 1 + spread * (rng.random() + (bus > 0))))
            made[bus][power] = 1.0
            if integer:
                on = self.add(0, 1, 0.2 * spread * rng.random(), "binary")
                self.rows += [({power: 1, on: -most}, -np.inf, 0)]
                self.rows += [({power: 1, on: -0.2 * most}, 0, np.inf)]
        balances = [dict(each) for each in made]
        for head in range(1, size):
            for tail in {head - 1, int(rng.integers(head))}:
                b, rating = rng.uniform(5, 40), rng.uniform(1, 5)
                self.rows.append(({angle[tail]: b, angle[head]: -b}, -rating, rating))
                for here, there in ((tail, head), (head, tail)):
                    balances[here][angle[here]] = balances[here].get(angle[here], 0) - b
                    balances[here][angle[there]] = balances[here].get(angle[there], 0) + b
        self.rows += [(row, demand, demand) for row, demand in zip(balances, load, strict=True)]
        factors = {power: 10 ** rng.uniform(-6, 0) for power in outputs}
        self.rows.append((factors, -np.inf, rng.uniform(0.3, 1) * load.sum()))
        self.export, self.own_load = made[0], load[0]
        self.tie = 2 * load.sum()
        self.most = rng.uniform(0.1, 0.6) * load.sum()

    def add(self, *column, kind=None):
        self.columns.append(Column(*column, **({"kind": kind} if kind else {})))
        return len(self.columns) - 1

    def optimum(self):
        """By HiGHS, as SciPy ships it."""
        rows = [*self.rows, (self.export, self.own_load - self.most, self.own_load + self.most)]
        matrix = [[row.get(j, 0.0) for j in range(len(self.columns))] for row, _, _ in rows]
        found = milp(
            [each.cost for each in self.columns],
            constraints=LinearConstraint(matrix, *np.array([row[1:] for row in rows]).T),
            bounds=Bounds(*np.array([(each.low, each.high) for each in self.columns]).T),
            integrality=[each.kind == "binary" for each in self.columns],
            options={"mip_rel_gap": 0},
        )
        assert found.success
        return found.fun

    def written(self):
        """The Pyomo model, and what 1 of the plain cost is in its objective."""
        rng, m = self.rng, pyo.ConcreteModel()
        power = rng.choice([1e-3, 1, 100, 1e5, 1e6])
        most_cost = max(each.cost for each in self.columns)
        money = power * 10 ** rng.uniform(-6, 7 - math.log10(most_cost)) * rng.choice([1, -1])
        units = {"power": power, "angle": rng.choice([1, 180 / math.pi, 1e-3]), "binary": 1}
        m.area = pyo.Block(range(2))
        m.area[1].inner = pyo.Block()
        self._places, self._count = [m, m.area[0], m.area[1].inner], 0
        x, mixed = [], rng.choice([0, 0, 0.5])
        for column in self.columns:
            unit, domain = units[column.kind], pyo.Binary if column.kind == "binary" else pyo.Reals
            if column.kind == "power" and rng.random() < mixed:
                unit = 10 ** rng.uniform(-6, 6)
            x.append((variable := self._put(pyo.Var(domain=domain))) / unit)
            if column.low == column.high:
                variable.fix(column.low)
            elif rng.random() < 0.7:
                variable.bounds = column.low * unit, column.high * unit
            else:
                self._put(pyo.Constraint(expr=(column.low * unit, variable, column.high * unit)))
        for terms, low, high in self.rows:
            scale = power if rng.random() < 0.7 else 10 ** rng.uniform(-3, 5)
            body = self._sum({j: c * scale for j, c in terms.items()}, x)
            sides = [self._number(s * scale) if np.isfinite(s) else None for s in (low, high)]
            row = body == sides[0] if low == high else (sides[0], body, sides[1])
            self._put(pyo.Constraint(expr=row))
        cost = self._sum({j: c.cost * money for j, c in enumerate(self.columns) if c.cost}, x)
        m.cost = pyo.Objective(expr=cost, sense=pyo.minimize if money > 0 else pyo.maximize)
        sent = self._sum(self.export, x) - self.own_load
        tie = kopt.Network.from_edges([("own", "rest", self.tie)])
        m.sync = kopt.StabilityBlock(network=tie, injection={"own": sent, "rest": -sent})
        m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 2 * math.sqrt(self.tie**2 - self.most**2))
        return m, money

    def _put(self, component):
        self._count += 1
        self._places[self.rng.integers(3)].add_component(f"part{self._count}", component)
        return component

    def _number(self, value):
        style = self.rng.random()
        if style < 0.2:
            parameter = self._put(pyo.Param(initialize=1.0, mutable=True))
            parameter.value = float(value)
            return parameter
        return float(value)

    def _sum(self, terms, x):
        total = 0
        for j, coefficient in terms.items():
            style = self.rng.random()
            if style < 0.15:
                (fixed := self._put(pyo.Var())).fix(float(coefficient))
                total = total + fixed * x[j]
            elif style < 0.35:
                (zero := self._put(pyo.Var())).fix(0)
                total = total + self._put(pyo.Expression(expr=float(coefficient) * (x[j] - zero)))
            else:
                total = total + self._number(coefficient) * x[j]
            if self.rng.random() < 0.25:
                total = self._put(pyo.Expression(expr=total))
        return total
