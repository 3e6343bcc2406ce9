"""Gaussian process policy iteration for HJB equations and mean field games.

The public API is `__all__`, described in docs/python.md. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gppi_cli.api import InputError, Result, Spec, load_spec, open_result, solve

__version__ = "1.2.0"
__all__ = ["InputError", "Result", "Spec", "load_spec", "open_result", "solve"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `gppi --help` does not pay for numpy and h5py.
    if name in __all__:
        return getattr(import_module("gppi_cli.api"), name)
    raise AttributeError(f"module 'gppi_cli' has no attribute '{name}'")
