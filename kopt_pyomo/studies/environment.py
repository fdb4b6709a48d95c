"""What a paper must say about the machine and the software behind its timings."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cyipopt

from .._version import __version__
from ..solvers.outside import available_solver, solver_name

_PACKAGES = ("pyomo", "numpy", "scipy", "pandas", "qdldl", "cvxpy")
_SOLVERS = {"highs": "highspy", "clarabel": "clarabel", "pounce": "pounce-solver"}


def environment(methods: Iterable[Any], jobs: int) -> dict[str, Any]:
    """Versions and hardware. It is made to be published, so it names no host, user or path."""
    packages = {"kopt_pyomo": __version__, "cyipopt": cyipopt.__version__}
    solvers: dict[str, str | None] = {"ipopt": _dotted(cyipopt.IPOPT_VERSION)}
    for name in _PACKAGES:
        with suppress(ImportError):
            packages[name] = version(name)
    solvers |= {name: version(package) for name, package in _SOLVERS.items()}
    for method in filter(solver_name, methods):
        # A solver may be named by the path of its program, and need not know its version.
        name = "pyomo:" + re.split(r"[:/\\]", str(solver_name(method)))[-1]
        solvers[name] = None
        with suppress(Exception):
            solvers[name] = _dotted(available_solver(method).version())
    return {
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "cores": os.cpu_count(),
        # Every solve holds BLAS and OpenMP to this many.
        "threads": 1,
        "jobs": jobs,
        "packages": packages,
        "solvers": solvers,
    }


def _dotted(parts: Iterable[object]) -> str:
    return ".".join(map(str, parts))


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8")):
            return found[1]
    return platform.processor() or platform.machine()
