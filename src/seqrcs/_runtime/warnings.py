"""Warnings that point at the caller's line."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn from the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "seqrcs",
        "contextlib",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_missed(rtol: float | None, reached: float, note: str = "") -> None:
    """Report a tolerance that rounding errors put out of reach; 0 asks for the numerical rank.

    A `note` on the same result joins that warning, or else is one of its own.
    """
    if rtol and reached > rtol:
        warn(
            f"could not reach rtol={rtol:g}: rounding errors hide any further gain, and the error "
            f"reached is at most {reached:.3g}; raise rtol or use higher precision"
            + (note and f". Also, {note}")
        )
    elif note:
        warn(note, UserWarning)
