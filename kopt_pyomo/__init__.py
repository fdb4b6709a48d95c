"""Optimise the synchronisation stability λ₂ of a power grid with Pyomo and IPOPT."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Public names load on first use, so that `kopt --help` imports nothing heavy.
_HOMES = {
    "InputError": "errors",
    "KoptError": "errors",
    "KoptWarning": "errors",
    "Network": "network",
    "load": "io",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
