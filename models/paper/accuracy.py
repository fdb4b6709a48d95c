"""Figure 1: how well the cut-set flow φ_i − φ_j stands in for sin(θ_i − θ_j)."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import kopt_pyomo as kopt

from .common import BLUE, GREY, Settings, Study, each_seed, page, random_network

STRESSES = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9)


def varied_rts96(seed: int) -> kopt.Network:
    """RTS-96 with each injection varied by 20%, and the generation scaled to meet the demand."""
    grid = kopt.load("rts96")
    omega = grid.omega * np.random.default_rng(seed).lognormal(0, 0.2, grid.n_nodes)
    omega[omega > 0] *= -omega[omega < 0].sum() / omega[omega > 0].sum()
    return grid.with_values(omega=omega)


SYSTEMS = {"ER50": random_network, "RTS-96": varied_rts96}


def both_flows(network: kopt.Network) -> pd.DataFrame:
    """flow / K of each branch in both models. The exact one is NaN without a steady state."""
    table = kopt.analyze(network).edges
    exact = kopt.analyze(network, flow="exact")
    return table[["from", "to"]].assign(
        cutset=table["flow"] / table["coupling"],
        exact=np.nan if exact.lambda2 is None else exact.edges["flow"] / table["coupling"],
    )


def errors(system: str, seed: int) -> pd.DataFrame:
    rows, start = [], SYSTEMS[system](seed)
    for stress in STRESSES:
        flows = both_flows(network := start.stressed(stress))
        rmse = np.sqrt(((flows["cutset"] - flows["exact"]) ** 2).mean())
        rows.append((system, seed, stress, np.linalg.norm(network.omega), rmse))
    return pd.DataFrame(rows, columns=["system", "seed", "stress", "omega_l2", "rmse"])


def cutset_flow(settings: Settings) -> Study:
    figure, panels = page("ab;cd", (3.8, 3.0))
    parts: dict[str, list[pd.DataFrame]] = {"flows": [], "errors": [], "failures": []}
    findings = {}
    for system, top, bottom in zip(SYSTEMS, panels[:2], panels[2:], strict=True):
        flows = both_flows(SYSTEMS[system](0).stressed(STRESSES[-1]))
        top.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        top.plot(flows["exact"], flows["cutset"], "o", ms=3, color=BLUE)
        top.set(xlabel=r"exact: $\sin(\theta_i - \theta_j)$", ylabel=r"cut-set: $\phi_i - \phi_j$")
        top.set(title=f"{system} at stress {STRESSES[-1]}", xlim=(-1, 1), ylim=(-1, 1))

        samples, failures = each_seed(partial(errors, system), settings)
        table = pd.concat(samples)
        means = table.groupby("stress").mean(numeric_only=True)
        bottom.semilogy(means["omega_l2"], means["rmse"], "o-", ms=4, color=BLUE)
        bottom.set(xlabel=r"$\|\omega\|_2$", ylabel="root-mean-square error")
        bottom.set_title(f"{system}, mean of {len(samples)} samples")

        parts["flows"].append(flows.assign(system=system))
        parts["errors"].append(table)
        parts["failures"].append(failures.assign(system=system))
        for stress in (0.5, STRESSES[-1]):
            findings[f"{system}: mean RMSE at stress {stress}"] = means["rmse"][stress]
        findings[f"{system}: points without an exact steady state"] = table["rmse"].isna().sum()
    return Study(figure, {name: pd.concat(each) for name, each in parts.items()}, findings)
