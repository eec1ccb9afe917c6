"""The error and the warning that the package raises on purpose."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input or a setting cannot be used. The message is one line that names the cause."""


class InputWarning(UserWarning):
    """The work went on, but part of the input was skipped or repaired."""


def missing_extra(feature: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(f"{feature} needs the extra '{extra}': in the checkout, run pip install \".[{extra}]\"")


def warn(notices: Iterable[str]) -> None:
    """Raise each notice as a warning, at the caller of the public function."""
    for notice in notices:
        warnings.warn(notice, InputWarning, stacklevel=3)
