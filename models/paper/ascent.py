"""Figure 2: gradient ascent against the quasi-Newton method, with Σω = 0 the only constraint."""

from __future__ import annotations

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
    stressed_rts96,
    waypoints,
)


def gradient_and_newton(settings: Settings) -> Study:
    figure, panels = page("ab;cd", (3.4, 2.4))
    network, tables = stressed_rts96(), {}
    findings: dict[str, float] = {}
    limit = 20 if settings.quick else 1000
    for method, top, bottom in zip(("gradient", "newton"), panels[:2], panels[2:], strict=True):
        # The point of the figure is that gradient ascent does not finish, so the title says so.
        result = kopt.optimize(network, kopt.Unconstrained(), method=method, max_iterations=limit)
        history, exact = result.history, waypoints(result)
        top.plot(history["iteration"], history["lambda2"], color=BLUE, label="cut-set flow")
        top.plot(
            exact["iteration"], exact["lambda2_exact"], "o", c=RED, mfc="none", label="exact flow"
        )
        top.axhline(result.lambda2_graph, color=GREY, linestyle=":", label="no load")
        top.set(ylabel=LAMBDA2, title=f"{method}: {result.status.replace('_', ' ')}")
        legend(top, loc="lower right")
        bottom.plot(history["iteration"], history["omega_l2"], color=BLUE)
        bottom.set(xlabel="iteration", ylabel=r"$\|\omega\|_2$", ylim=(0, 100))
        for ax in (top, bottom):
            ax.locator_params(axis="x", integer=True)

        tables[method] = table = history.merge(exact, how="left")
        findings[f"{method}: iterations"] = result.iterations
        findings[f"{method}: last lambda2"] = known(result.lambda2)
        findings[f"{method}: last norm of omega"] = history["omega_l2"].iloc[-1]
        error = (table["lambda2"] / table["lambda2_exact"] - 1).abs().max()
        findings[f"{method}: largest relative error of cut-set lambda2"] = error
    findings["lambda2 without load"] = result.lambda2_graph
    return Study(figure, tables, findings)
