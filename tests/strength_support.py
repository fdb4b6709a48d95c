"""Small grids with machines and inverters, and their strength by dense algebra."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandapower as pp
import pandas as pd
from machine_support import quietly
from scipy.sparse.csgraph import connected_components


@dataclass
class Case:
    """Lines are (from, to, x), machines (bus, mva, x″d) and inverters (bus, output), per unit."""

    size: int
    lines: list
    machines: list
    inverters: list

    def network(self):
        return self._network

    @cached_property
    def _network(self):
        """Machines have the ids m0, m1, … and inverters w0, w1, …. Each output is drawn nearby."""
        net = pp.create_empty_network(sn_mva=100, f_hz=50)
        pp.create_buses(net, self.size, vn_kv=10)
        tail, head, x = map(list, zip(*self.lines, strict=True))
        pp.create_lines_from_parameters(net, tail, head, 1.0, 0.001, x, 0.0, 1e3)
        for k, (bus, mva, _) in enumerate(self.machines):
            pp.create_gen(net, bus, 0.0, 1.03, slack=k == 0, max_p_mw=mva, machine_id=f"m{k}")
        buses, mw = [bus for bus, _ in self.inverters], [100 * p for _, p in self.inverters]
        if buses:
            pp.create_sgens(net, buses, mw, max_p_mw=[2 * p for p in mw], min_p_mw=0.0)
            net.sgen["controllable"] = True
            net.sgen["machine_id"] = [f"w{k}" for k in range(len(buses))]
            pp.create_loads(net, buses, [1.01 * p for p in mw])
        table = pd.DataFrame(self.machines, columns=["bus", "mva", "xd_subtransient"])
        table = table.assign(id=[f"m{k}" for k in table.index], h=4, xd_prime=0.6)
        return quietly(net, machines=table)

    def matrix(self, on=None, closed=None):
        """B, with each machine's status and each line's multiple."""
        matrix = np.zeros((self.size, self.size))
        for k, (i, j, x) in enumerate(self.lines):
            weight = (1 if closed is None else closed[k]) / x
            matrix[np.ix_([i, j], [i, j])] += weight * np.array([[1, -1], [-1, 1]])
        for k, (bus, mva, x) in enumerate(self.machines):
            matrix[bus, bus] += (1 if on is None else on[k]) * mva / 100 / x
        return matrix

    def output(self, power=None):
        buses, own = zip(*self.inverters, strict=True)
        return np.bincount(buses, own if power is None else np.maximum(power, 0), self.size)

    def gscr(self, on=None, closed=None, power=None):
        matrix, output, lowest = self.matrix(on, closed), self.output(power), np.inf
        count, island = connected_components(np.abs(matrix) > 1e-12)
        for inside in (island == each for each in range(count)):
            block, root = matrix[np.ix_(inside, inside)], np.sqrt(output[inside])
            if root.any() and abs(block.sum()) < 1e-9:
                return 0.0
            if root.any():
                top = np.linalg.eigvalsh(np.outer(root, root) * np.linalg.inv(block))[-1]
                lowest = min(lowest, 1 / top)
        return lowest

    def after_each_loss(self, on=None, closed=None, power=None):
        """The gSCR without each line, and then without each machine."""
        lines, machines = 1 - np.eye(len(self.lines)), 1 - np.eye(len(self.machines))
        on, closed = (1 if each is None else np.array(each) for each in (on, closed))
        every_line, every_machine = np.ones(len(lines)) * closed, np.ones(len(machines)) * on
        return [self.gscr(every_machine, row * closed, power) for row in lines] + [
            self.gscr(row * on, every_line, power) for row in machines
        ]


@cache
def ring(seed, size=8, machines=4, inverters=3):
    """A ring with chords, so that no outage splits it."""
    rng = np.random.default_rng(seed)
    pairs = [(i, (i + 1) % size) for i in range(size)]
    pairs += [tuple(rng.choice(size, 2, replace=False).tolist()) for _ in range(size // 3)]
    return Case(
        size,
        [(i, j, rng.uniform(0.05, 0.25)) for i, j in pairs],
        [
            (int(bus), rng.uniform(80, 300), rng.uniform(0.15, 0.3))
            for bus in rng.choice(size, machines)
        ],
        [(int(bus), rng.uniform(0.5, 1.5)) for bus in rng.choice(size, inverters)],
    )


@cache
def compensated():
    """A series capacitor at the inner bus 4, which makes B indefinite."""
    lines = [(0, 1, 0.1), (1, 2, 0.2), (2, 3, 0.15), (0, 4, 0.3), (4, 3, -0.12), (1, 3, 0.4)]
    return Case(5, lines, [(0, 200, 0.2), (1, 150, 0.25), (2, 90, 0.2)], [(3, 1.5), (2, 0.7)])
