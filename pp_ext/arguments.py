"""Checks of a call's arguments that need no net. Each raises `InvalidArgument` with the argument's name."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from pp_ext.errors import InvalidArgument


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | Integral | np.bool_) or value not in choices:
        raise InvalidArgument(f"{name} must be one of {', '.join(map(repr, choices))}, and not {value!r}")


def require_positive(name: str, value: Any, finite: bool = True) -> None:
    if not isinstance(value, Real) or not float(value) > 0 or (finite and np.isinf(float(value))):
        raise InvalidArgument(f"{name} must be a positive number, and not {value!r}")


def require_between(name: str, value: Any, least: float, most: float) -> None:
    """A finite number, which may equal either end."""
    if not isinstance(value, Real) or not (least <= float(value) <= most and np.isfinite(float(value))):
        raise InvalidArgument(f"{name} must be a number {_span(least, most)}, and not {value!r}")


def require_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        wanted = "a positive integer" if (least, most) == (1, np.inf) else f"an integer {_span(least, most)}"
        raise InvalidArgument(f"{name} must be {wanted}, and not {value!r}")


def require_optional(name: str, value: Any, kind: type) -> None:
    """None, or an instance of one of the public classes."""
    if value is not None and not isinstance(value, kind):
        raise InvalidArgument(f"{name} must be a pp_ext.{kind.__name__}, and not {value!r}")


def checked_seed(seed: int | None) -> int:
    """Drawn here if None, so that every worker gets the same one."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    require_count("seed", seed, 0)
    return int(seed)


def _span(least: float, most: float) -> str:
    return f"from {least:g} to {most:g}" if np.isfinite(most) else f"of at least {least:g}"
