"""Seeded grids with several generators at a bus, and their outages by dense algebra."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import reference
from machine_support import quietly

import kopt_pyomo as kopt

SIZE = 7
#: Each generator's bus. Two share one, and another has load beside it.
BUSES = (0, 0, 2, 4, 5)
LOADED = (1, 3, 5, 6)


@dataclass
class Plants:
    """All per unit. With `mva`, every generator is a machine."""

    network: kopt.Network
    load: np.ndarray
    high: np.ndarray
    price: np.ndarray
    mva: np.ndarray | None

    def outage(self, branches=(), generators=()):
        return kopt.Outage(list(branches), [f"g{row}" for row in generators])

    def after(self, power, branches=(), generators=()):
        """The grid and its injections, which are linear in `power`."""
        net, off = self.network, np.isin(range(len(BUSES)), generators)
        sizes = ~off * (self.high if self.mva is None else self.mva)
        moved = np.diag(1.0 * ~off) + np.outer(sizes / sizes.sum(), off)
        nodes = list(BUSES) if self.mva is None else SIZE + np.arange(len(BUSES))
        damping = net.damping.copy()
        if self.mva is not None:
            damping[nodes[off]] = 0.0
        coupling = net.coupling * ~np.isin(range(net.n_edges), branches)
        own = {name: getattr(net, name) for name in ("n_nodes", "n_edges", "tail", "head", "shift")}
        grid = SimpleNamespace(coupling=coupling, damping=damping, **own)
        return grid, np.eye(net.n_nodes)[:, nodes] @ moved @ power - self.load

    def lambda2(self, power, branches=(), generators=()):
        return reference.lambda2(*self.after(np.asarray(power), branches, generators))

    def best(self, states, *, floor=None, aim=None):
        """By an SDP: the highest λ₂ of these states, or the least `aim` that keeps `floor`."""
        import cvxpy as cp

        power, level = cp.Variable(len(BUSES)), cp.Variable()
        rows = [power >= 0, power <= self.high, cp.sum(power) == self.load.sum()]
        for state in ((), *states):
            grid, omega = self.after(power, *state)
            moves = reference.incidence(grid) @ np.linalg.pinv(
                reference.laplacian(grid, grid.coupling)
            )
            delta, share = cp.multiply(grid.coupling != 0, moves @ omega), cp.Variable(grid.n_edges)
            rows += [cp.abs(delta) <= 0.99, cp.norm(cp.vstack([share, delta]), axis=0) <= 1]
            rows.append(reference._above(grid, cp.multiply(grid.coupling, share), level))
        if floor is None:
            return cp.Problem(cp.Maximize(level), rows).solve(solver=cp.CLARABEL)
        omega = self.after(power)[1]
        change = cp.norm1(omega - self.network.omega) / 2
        total = 100 * (change if aim == "least-change" else self.price @ power)
        return cp.Problem(cp.Minimize(total), [*rows, level >= floor]).solve(solver=cp.CLARABEL)

    def host(self, **arguments):
        """The cheapest dispatch, with the extra load `more` at bus 3."""
        m, table = pyo.ConcreteModel(), self.network.generators
        m.p = pyo.Var(range(len(BUSES)), bounds=lambda m, row: (0, self.high[row]))
        m.more = pyo.Param(initialize=0.0, mutable=True)
        load = self.load[:SIZE] - (0 if self.mva is None else -self.network.ac.losses)
        m.balance = pyo.Constraint(expr=sum(m.p.values()) == load.sum() + m.more)
        m.cost = pyo.Objective(
            expr=sum(100 * c * p for c, p in zip(self.price, m.p.values(), strict=True))
        )
        injection = {
            bus: sum(p for at, p in zip(BUSES, m.p.values(), strict=True) if at == bus)
            - load[bus]
            - (m.more if bus == 3 else 0)
            for bus in range(SIZE)
        }
        generation = dict(zip(table["id"], m.p.values(), strict=True))
        arguments = {"generation": generation} | arguments
        m.sync = kopt.StabilityBlock(network=self.network, injection=injection, **arguments)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m


def outputs(result):
    return result.network.generators["p_mw"].to_numpy() / 100


@cache
def plants(seed, *, machines=False):
    """A ring with chords, so that it stays whole without any two of the branches 0, 3 and 7."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=100, f_hz=50)
    pp.create_buses(net, SIZE, vn_kv=10)
    pairs = [(i, (i + 1) % SIZE) for i in range(SIZE)] + [(0, 3), (1, 5), (2, 6)]
    x = rng.uniform(0.3, 0.7, len(pairs)) * (0.5 if machines else 1)
    pp.create_lines_from_parameters(net, *zip(*pairs, strict=True), 1.0, 0.0, x, 0.0, 1e3)
    load, high = rng.uniform(0.4, 0.8, len(LOADED)), rng.uniform(1.0, 2.0, len(BUSES))
    pp.create_loads(net, LOADED, 100 * load)
    power, price = (
        load.sum() * rng.dirichlet(np.full(len(BUSES), 8)),
        rng.uniform(10, 40, len(BUSES)),
    )
    for row, bus in enumerate(BUSES):
        limits = {"min_p_mw": 0, "max_p_mw": 100 * high[row], "machine_id": f"g{row}"}
        pp.create_gen(net, bus, 100 * power[row], 1.05, slack=row == 2, **limits)
        pp.create_poly_cost(net, row, "gen", price[row])
    mva, options = None, {}
    if machines:
        mva, ids = 100 * high * rng.uniform(1, 1.5, len(BUSES)), net.gen["machine_id"]
        columns = {"h": rng.uniform(3, 7, len(BUSES)), "xd_prime": 0.3, "mva": mva}
        options = {"machines": pd.DataFrame({"bus": BUSES, "id": ids, **columns})}
    network = quietly(net, **options)
    made = np.bincount(BUSES, power, network.n_nodes) if mva is None else network.generation
    return Plants(network, made - network.omega, high, price, mva)
