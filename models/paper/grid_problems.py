"""Figures 3 and 7: RTS-96 under the norm constraint, and under Problems 1 and 2."""

from __future__ import annotations

import numpy as np
import pandas as pd

import kopt_pyomo as kopt

from .common import (
    BLUE,
    GREY,
    LAMBDA2,
    RED,
    Settings,
    Study,
    known,
    legend,
    page,
    solved,
    stressed_rts96,
)

_L1 = r"$\|\omega\|_1$"


def norm_problem(settings: Settings) -> Study:
    figure, (progress, grid, first, second) = page("abbb;ccdd", (3.8, 3.0))
    result = solved(kopt.optimize(stressed_rts96(), kopt.EuclideanNorm(0.99), method="barrier"))
    kopt.plots.convergence(result, progress, gap=False)
    kopt.plots.before_after(result, grid)

    before = kopt.analyze(result.problem.network).edges["loading"]
    edges = result.edges.assign(loading_initial=before)
    tables = {"history": result.history, "nodes": result.nodes, "edges": edges}
    findings = {"lambda2 before": known(result.lambda2_initial)}
    findings["lambda2 after"] = known(result.lambda2)
    findings["iterations"] = result.iterations
    squares = result.nodes["omega"] ** 2
    findings["share of the squared norm on two buses after"] = (
        squares.nlargest(2).sum() / squares.sum()
    )
    for column, when in (("loading_initial", "before"), ("loading", "after")):
        findings[f"largest loading on the weak cut {when}"] = edges[column][edges["weak_cut"]].max()

    for order, inertia, ax in (("first", None, first), ("second", 0.2, second)):
        after = kopt.simulate(result, inertia=inertia, disturbance=0.05, duration=15)
        kopt.plots.response(after, ax).set_title(f"{order} order")
        runs = {"before": after.initial, "after": after}
        curves = {when: pd.Series(run.epsilon, run.time) for when, run in runs.items() if run}
        tables[f"{order}_order"] = pd.DataFrame(curves).rename_axis("time")
        for when, run in runs.items():
            findings[f"{order} order: decay rate {when}"] = known(run.decay_rate if run else None)
    return Study(figure, tables, findings)


def box_problems(settings: Settings) -> Study:
    figure, (progress, by_alpha, total, total_by_alpha) = page("ab;cd", (3.4, 2.6))
    network = stressed_rts96()
    result = solved(kopt.optimize(network, kopt.Box(0.1), method="primal-dual"))
    kopt.plots.convergence(result, progress, gap=False).set_title(r"Problem 1 at $\alpha$ = 0.1")
    total.plot(result.history["iteration"], result.history["omega_l1"], "o-", ms=3.5, color=BLUE)
    total.set(xlabel="iteration", ylabel=_L1)
    tables = {"history": result.history}
    findings: dict[str, float] = {"Problem 1, alpha 0.1: iterations": result.iterations}
    findings["1-norm of omega at the start"] = np.abs(network.omega).sum()

    alphas = [0.1, 0.3, 1.0] if settings.quick else [step / 20 for step in range(1, 21)]
    for number, problem, line, colour in (
        (1, kopt.Box, "o-", BLUE),
        (2, kopt.FixedDemand, "s--", RED),
    ):
        table = kopt.sweep(network, problem, alpha=alphas, method="primal-dual", **settings.workers)
        tables[f"problem{number}"], name = table, f"Problem {number}"
        by_alpha.plot(alphas, table["lambda2_exact"], line, ms=3.5, color=colour, label=name)
        total_by_alpha.plot(alphas, table["omega_l1"], line, ms=3.5, color=colour)
        for row in table[table["alpha"].isin([0.1, 0.3, 1.0])].itertuples():
            findings[f"{name}, alpha {row.alpha}: lambda2"] = row.lambda2
            findings[f"{name}, alpha {row.alpha}: 1-norm of omega"] = row.omega_l1
        findings[f"{name}: points without an optimum"] = (table["status"] != "optimal").sum()
    by_alpha.axhline(result.lambda2_graph, color=GREY, linestyle=":", label="no load")
    by_alpha.set(xlabel=r"$\alpha$", ylabel=f"{LAMBDA2}, exact flow", title="the optimum")
    total_by_alpha.set(xlabel=r"$\alpha$", ylabel=_L1)
    legend(by_alpha, loc="lower right")
    return Study(figure, tables, findings)
