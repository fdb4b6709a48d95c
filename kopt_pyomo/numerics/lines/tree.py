"""Branch and bound over the plans.

A node stands for the plans that build its chosen lines and at least one of its free candidates.
It is split on one candidate, into the plans that build it and those that do not. Planes from
`bounds.py` rule out a node, or single candidates of it, that cannot beat the best plan so far.
Frank–Wolfe steps move the point where the planes touch towards the best plan of partly built lines.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, count

import numpy as np

from ... import sizes
from ...network import Floats, Ints, Mask
from ..clock import check_time
from .bounds import PlanBounds, Tangent
from .planes import Planes, most_lines, steepest_shares
from .task import Plan, State, Task, Trial

#: A plan is looked at only if it might beat the best one by this share.
_GAP = 1e-7
#: Frank–Wolfe steps at a node, and those that the root gets on top, as it has no parent's point.
_STEPS, _ROOT_STEPS = 3, 4
#: The steps of `lower_ceiling`, and the most that they may be times the nodes of the grid.
_CEILING_STEPS, _CEILING_WORK = 1000, 300_000
#: A node's plans are solved together if their number times (nodes + 10)² is at most this.
_STACKED_WORK = 80_000
#: A node keeps this many planes, and a step looks at this many of the weakest states.
_PLANES, _STATES = 4, 2
#: Before a plan is solved in full, it is screened in this many states.
_SCREENED = 6
#: A point builds a share of at most this many lines, since each one can fill the sparse factors.
_MOST_SHARES = 300
#: Once the open nodes hold this many candidates, the search goes depth first to save memory.
_MOST_STORED = 2_000_000


@dataclass(eq=False)
class _Node:
    chosen: Plan
    free: Ints
    #: The share of each free candidate that is built at the point where the planes touch.
    shares: Floats
    planes: Planes
    bound: float
    #: A plane that must not be negative, for a limit that the chosen lines do not keep yet.
    need: Planes | None = None

    def keep(self, which: Mask) -> None:
        """Rule out the other candidates."""
        if not which.all():
            self.free, self.shares = self.free[which], self.shares[which]
            self.planes = self.planes.among(which)
            self.need = self.need and self.need.among(which)


class Tree:
    """Call `dive` until the tree is `closed`. An interrupted dive leaves `bound` valid."""

    def __init__(self, task: Task) -> None:
        self._task, self._bounds = task, PlanBounds(task)
        #: The best feasible plan so far.
        self.best: Trial | None = None
        self.nodes = 0
        self._tiny = task.network.n_nodes <= sizes.STACKED_NODES
        #: The grid's own branches whose outages were among the worst of some plan.
        self._watched: set[int] = set()
        self._ceiling, self._order = np.inf, count()
        #: The open nodes: a heap with the highest bound first, and a stack that goes before it.
        self._heap: list[tuple[float, int, _Node]] = []
        self._stack, self._stored = [self._root()], 0

    @property
    def bound(self) -> float:
        """No plan has a higher λ₂. It is infinite until the first dive."""
        highest = [-self._heap[0][0]] if self._heap else []
        highest += [node.bound for node in self._stack]
        return max(min(max(highest, default=0.0), self._ceiling), self._to_beat)

    @property
    def closed(self) -> bool:
        """Whether no plan can beat `best`. If that is None, no plan is feasible."""
        return self.bound <= self._to_beat

    def offer(self, trial: Trial) -> None:
        """Take note of a plan that was solved in all its states."""
        if trial.feasible and (self.best is None or trial.value > self.best.value):
            self.best = trial
        own = range(self._task.network.n_edges)
        self._watched.update(s for s in trial.weakest(_STATES) if isinstance(s, int) and s in own)

    def lower_ceiling(self) -> None:
        """Bound all the plans at once, as well as we can. It pays where the tree will not close.

        Many strong lines bring many modes together, and then no single tangent is tight. The
        number of lines gives a bound, and so does the mean of the tangents over many steps.
        """
        task, root = self._task, self._root()
        left = task.left(root.chosen)
        root.keep(task.lines.cost <= left)
        cost = task.lines.cost[root.free]
        if not len(cost):
            return
        if self._to_beat > 0:
            self._ceiling = self._bounds.interlacing(most_lines(cost, left), self._to_beat)
        mean = Planes(np.zeros(2), np.zeros((2, len(cost))))
        for step in range(min(_CEILING_STEPS, _CEILING_WORK // task.network.n_nodes)):
            plane = self._step(root, 2 / (step + 8))[0].planes
            mean = mean.towards(plane, 2 / (step + 2))
            self._ceiling = min(self._ceiling, float(mean.highest(cost, left)[0].min()))

    def dive(self) -> None:
        """From the most promising open node, choose one line after another while that may gain."""
        if not self._stack:
            node = heapq.heappop(self._heap)[2]
            self._stored -= len(node.free)
            self._stack.append(node)
        while True:
            # The node stays on the stack while the clock can interrupt the work on it.
            children = self._split(self._stack[-1])
            self._stack.pop()
            if children is None:
                return
            building, other = children
            if self._stored < _MOST_STORED:
                self._stored += len(other.free)
                heapq.heappush(self._heap, (-other.bound, next(self._order), other))
            else:
                self._stack.append(other)
            self._stack.append(building)

    def _root(self) -> _Node:
        size = len(self._task.lines)
        nothing = Planes(np.zeros(0), np.zeros((0, size)))
        return _Node(frozenset(), np.arange(size), np.zeros(size), nothing, np.inf)

    @property
    def _to_beat(self) -> float:
        return 0.0 if self.best is None else self.best.value * (1 + _GAP)

    def _split(self, node: _Node) -> tuple[_Node, _Node] | None:
        """The node with one more line chosen, and the node without that line; or None if done."""
        cost, left = self._task.lines.cost, self._task.left(node.chosen)
        if self.nodes == 0:
            self.offer(self._task.trial(node.chosen))
        self.nodes += 1
        node.keep(cost[node.free] <= left)
        depth = most_lines(cost[node.free], left)
        if not self._few_plans(node):
            steps = _STEPS if depth > 1 else 0
            if not self._tighten(node, steps if len(node.planes) else steps + _ROOT_STEPS):
                return None
        if self._few_plans(node):
            self._settle_all(node)
            return None
        alone = (node.planes.constants[:, None] + node.planes.slopes).min(axis=0) > self._to_beat
        if most_lines(cost[node.free], left) == 1:
            self._settle(node.chosen, [node.chosen | {line} for line in node.free[alone].tolist()])
            return None
        promise = node.need.slopes[0] if node.need else node.shares * node.planes.slopes[0]
        pick = int(promise.argmax())
        chosen = node.chosen | {int(node.free[pick])}
        if alone[pick]:
            self._settle(node.chosen, [chosen])
        node.need, others = None, np.arange(len(node.free)) != pick
        planes = Planes(node.planes.constants + node.planes.slopes[:, pick], node.planes.slopes)
        building = replace(node, chosen=chosen, planes=planes)
        building.keep(others)
        node.keep(others)
        return building, node

    def _few_plans(self, node: _Node) -> bool:
        """Whether the node's plans are quicker to solve than to bound."""
        most = _STACKED_WORK // (self._task.network.n_nodes + 10) ** 2
        depth = most_lines(self._task.lines.cost[node.free], self._task.left(node.chosen))
        counts = (math.comb(len(node.free), size) for size in range(1, depth + 1))
        return self._tiny and depth > 1 and all(total <= most for total in accumulate(counts))

    def _tighten(self, node: _Node, steps: int) -> bool:
        """Add planes to the node, and rule out what they can. False if nothing is left."""
        if splitting := self._task.splitting(node.chosen):
            # A plan that splits has λ₂ = 0, which is good enough only while there is no other.
            cover = self._task.covers[splitting[0]][None, node.free].astype(float)
            node.need = Planes(np.array([-1.0 if self.best else 0.0]), cover)
        for step in range(steps):
            if not self._narrow(node):
                return False
            tangents = self._step(node, 2 / (step + 8))
            for tangent in tangents:
                node.planes += tangent.planes
            if not splitting:
                node.need = next((each.relief for each in tangents if each.relief), None)
        return self._narrow(node)

    def _step(self, node: _Node, length: float) -> list[Tangent]:
        """The tangents at the node's point, the weakest first. The point then moves up that one."""
        check_time("bounding the plans")
        cost, left = self._task.lines.cost[node.free], self._task.left(node.chosen)
        shares = node.shares * left / max(float(node.shares @ cost), left)
        if np.count_nonzero(shares) > _MOST_SHARES:
            shares[np.argsort(shares)[:-_MOST_SHARES]] = 0.0
        states = self._weakest(node.chosen, node.free, shares)[:_STATES]
        tangents = [self._bounds.tangent(node.chosen, state, node.free, shares) for state in states]
        tangents.sort(key=lambda tangent: tangent.lambda2)
        target = steepest_shares(tangents[0].planes.slopes[0], cost, left)
        node.shares = shares + length * (target - shares)
        return tangents

    def _narrow(self, node: _Node) -> bool:
        """Rule out the candidates that cannot gain, and put the tightest planes first."""
        cost, left = self._task.lines.cost, self._task.left(node.chosen)
        if node.need and len(node.free):
            node.keep(node.need.highest(cost[node.free], left)[1] >= 0)
        if len(node.planes) and len(node.free):
            highest, with_each = node.planes.highest(cost[node.free], left)
            node.bound = min(node.bound, float(with_each.max()))
            node.planes = node.planes.rows(np.argsort(highest)[:_PLANES])
            node.keep(with_each > self._to_beat)
        return len(node.free) > 0

    def _settle_all(self, node: _Node) -> None:
        """Settle each plan of the node that its planes leave open."""
        cost, left = self._task.lines.cost[node.free], self._task.left(node.chosen)
        plans, places = [], np.arange(len(cost))
        for size in range(1, most_lines(cost, left) + 1):
            picks = np.array(list(combinations(places, size)))
            heights = node.planes.constants[:, None] + node.planes.slopes[:, picks].sum(axis=2)
            hopeful = (cost[picks].sum(axis=1) <= left) & (heights > self._to_beat).all(axis=0)
            plans += [node.chosen.union(lines) for lines in node.free[picks[hopeful]].tolist()]
        self._settle(node.chosen, plans, stacked=True)

    def _settle(self, chosen: Plan, plans: list[Plan], *, stacked: bool = False) -> None:
        """Try these plans, the most promising first, until screens have ruled out the rest.

        Unless they are `stacked`, each plan must add one line to those chosen.
        """
        bounds = np.full(len(plans), np.inf)
        states = self._weakest(chosen, np.zeros(0, np.intp), np.zeros(0))[:_SCREENED]
        screened = set(states)
        while len(which := np.flatnonzero(bounds > self._to_beat)):
            if states:
                hopeful, state = [plans[place] for place in which], states.pop(0)
                if stacked:
                    found = self._bounds.of_each(hopeful, state)
                else:
                    lines = np.array([min(plan - chosen) for plan in hopeful])
                    found = self._bounds.with_one_more(chosen, state, lines)
                bounds[which] = np.minimum(bounds[which], found)
                continue
            plan, bounds[bounds.argmax()] = plans[bounds.argmax()], -np.inf
            if self.best is not None and self._task.splitting(plan):
                continue
            self.offer(trial := self._task.trial(plan))
            worst = set(trial.weakest(1)).intersection(self._states(chosen))
            states = list(worst - screened)
            screened |= worst
            if self._tiny and not (stacked or states or trial is self.best):
                # The screen by one line was too rough here, as it is among many close modes.
                stacked, states = True, list(worst)

    def _states(self, chosen: Plan) -> list[State]:
        """The states that bound all the plans with these lines, and have been seen to matter."""
        task = self._task
        watched = sorted(self._watched.difference(task.splitting(chosen)))
        return [None, *watched, *task.rows(chosen).tolist()] if task.outages else [None]

    def _weakest(self, chosen: Plan, free: Ints, shares: Floats) -> list[State]:
        states = self._states(chosen)
        return self._bounds.by_weakness(chosen, states, free, shares) if states[1:] else states
