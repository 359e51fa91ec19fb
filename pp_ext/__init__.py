"""How far a pandapower net can be pushed, and what to do about it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pp_ext.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # The names load on first use, so that `pp-ext --help` need not wait for pandapower.
    if not name.startswith("_") or name == "__all__":
        if name != "cli":
            import_module("pp_ext.compatibility").require_supported_pandapower()
        if name in _LAYERS:
            return import_module(f"pp_ext.{name}")
        api = import_module("pp_ext.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'pp_ext' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(import_module("pp_ext.api").__all__)


# `from pp_ext import <layer>` asks __getattr__ first, and must not load the whole API.
_LAYERS = {
    "adapter",
    "api",
    "cli",
    "compatibility",
    "errors",
    "formats",
    "kernels",
    "networks",
    "optimize",
    "physics",
    "plotting",
    "studies",
}
