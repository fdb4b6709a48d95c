"""Figures 6 and 8: two modules joined by the branches 0–15 and 1–16."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy.optimize import brentq

import kopt_pyomo as kopt

from .common import (
    BLUE,
    GREEN,
    GREY,
    LAMBDA2,
    RED,
    Settings,
    Study,
    known,
    legend,
    page,
    solved,
    waypoints,
)

SIZE = 15
TIES = [(0, SIZE), (1, SIZE + 1)]
NORM = 4.26
#: Case 1 loads the ties. Case 2 relieves them, and spreads the phases inside each module.
CASES = {"Case 1": {"transfer": 0.88, "spread": 0.0}, "Case 2": {"transfer": 0.15, "spread": 2.1}}


def two_modules(name: str, transfer: float, spread: float) -> kopt.Network:
    """`transfer` flows over each tie, and `spread` goes into each module's slowest mode.

    The modules' fastest modes, which hardly move the phases, make ‖ω‖ up to `NORM`.
    """
    modules = [nx.connected_watts_strogatz_graph(SIZE, 4, 0.15, seed=seed) for seed in (4, 5)]
    graph = nx.disjoint_union(*modules)
    graph.add_edges_from(TIES)
    graph.name = name
    modes = [np.linalg.eigh(nx.laplacian_matrix(module).toarray())[1] for module in modules]
    # An eigenvector's sign is arbitrary; fix it, so that every platform builds the same case.
    slow, fast = (np.concatenate([v[:, k] * np.sign(v[0, k]) for v in modes]) for k in (1, -1))
    omega = spread * slow
    for source, sink in TIES:
        omega[[source, sink]] += transfer, -transfer
    rest = brentq(lambda amount: np.linalg.norm(omega + amount * fast) - NORM, 0, 2 * NORM)
    return kopt.Network.from_networkx(graph, omega + rest * fast)


def coherence_and_stability(settings: Settings) -> Study:
    figure, panels = page("abb;cdd", (3.6, 3.6))
    tables: dict[str, pd.DataFrame] = {}
    findings = {}
    for (name, case), circle, grid in zip(CASES.items(), panels[::2], panels[1::2], strict=True):
        report = kopt.analyze(two_modules(name, **case), flow="exact")
        findings[f"{name}: r"] = known(report.order_parameter)
        findings[f"{name}: lambda2"] = known(report.lambda2)
        _draw_phases(circle, report.nodes["angle"].to_numpy())
        circle.set_title(f"{name}: $r$ = {report.order_parameter:.3f}")
        kopt.plots.network(report, grid)
        stem = name.lower().replace(" ", "")
        tables |= {f"{stem}_nodes": report.nodes, f"{stem}_edges": report.edges}
    return Study(figure, tables, findings)


def _draw_phases(ax: Axes, angles: np.ndarray) -> None:
    phases = np.exp(1j * angles)
    phases /= phases.mean() / abs(phases.mean())
    ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.8))
    for number, (part, marker, colour) in enumerate(
        ((phases[:SIZE], "o", BLUE), (phases[SIZE:], "^", RED))
    ):
        ax.plot(
            part.real, part.imag, marker, color=colour, mfc="none", label=f"module {number + 1}"
        )
    ax.annotate("", (abs(phases.mean()), 0), (0, 0), arrowprops={"arrowstyle": "->", "shrinkA": 0})
    ax.text(0.4, 0.05, "$r$")
    ax.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
    ax.set_axis_off()
    legend(ax, loc="center left", bbox_to_anchor=(0.05, 0.5))


def coupling_tuning(settings: Settings) -> Study:
    figure, (progress, grid) = page("a;b", (3.0, 3.8))
    network, free = two_modules("Case 1", **CASES["Case 1"]), kopt.TotalCoupling()
    limit = 20 if settings.quick else 200
    # Projected gradient creeps as λ₂ and λ₃ meet, so IPOPT supplies the optimum.
    path = kopt.optimize(network, free, method="projected-gradient", max_iterations=limit)
    best = solved(kopt.optimize(network, free))
    history, marks = path.history, waypoints(path)
    progress.plot(history["iteration"], history["lambda2"], color=BLUE, label="cut-set flow")
    for column, label, marker, colour in (
        ("lambda2_exact", "exact flow", "o", RED),
        ("lambda2_graph", "no load", "s", GREEN),
    ):
        progress.plot(
            marks["iteration"], marks[column], marker, color=colour, mfc="none", label=label
        )
    progress.axhline(known(best.lambda2), color=GREY, linestyle=":", label="optimum by IPOPT")
    progress.set_xscale("symlog", linthresh=1, linscale=0.4)
    progress.xaxis.set_major_formatter("{x:g}")
    progress.set(xlabel="iteration", ylabel=LAMBDA2, xlim=(-0.2, None))
    progress.set_title(f"projected gradient: {path.status.replace('_', ' ')}")
    legend(progress, loc="lower right")
    kopt.plots.before_after(best, grid)

    ties = best.edges.apply(lambda edge: (edge["from"], edge["to"]) in TIES, axis=1)
    findings = {
        "lambda2 before": known(best.lambda2_initial),
        "lambda2 without load before": marks["lambda2_graph"].iloc[0],
        "projected gradient: iterations": path.iterations,
        "projected gradient: last lambda2": known(path.lambda2),
        "optimum: lambda2": known(best.lambda2),
        "optimum: lambda2 without load": best.lambda2_graph,
        "optimum: multiplicity": known(best.multiplicity),
        "optimum: mean coupling of the ties": best.edges["coupling"][ties].mean(),
        "optimum: mean coupling inside the modules": best.edges["coupling"][~ties].mean(),
    }
    return Study(
        figure, {"history": history.merge(marks, how="left"), "edges": best.edges}, findings
    )
