"""The words in which advice names a setting or a result: Python's, the command's, or the web page's."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# The estimator follows scikit-learn in the names of these settings. All others are the same everywhere.
PARAMETERS = {"components": "n_components", "individual": "n_individual", "seed": "random_state"}


class Terms:
    """Those of Python."""

    go_on = "warm_start=True"
    start_anew = "warm_start=False"
    answers = "answers_"
    summary = "summary()"
    bagged_intervals = "components_interval(bagged=True)"
    has_limits = True  # whether a user stops a fit by max_seconds and max_sweeps

    def name(self, name: str) -> str:
        return PARAMETERS.get(name, name)

    def setting(self, name: str, value: Any = None) -> str:
        return f"{self.name(name)}=" if value is None else f"{self.name(name)}={value!r}"

    def missing_words(self, words: list[str]) -> str:
        return self.setting("missing", words)


class CommandTerms(Terms):
    go_on = "--resume"
    start_anew = "--overwrite without --resume"
    answers = "answers.csv"
    summary = "summary.csv"
    bagged_intervals = "component_intervals.csv"

    def name(self, name: str) -> str:
        return "--" + name.replace("_", "-")

    def setting(self, name: str, value: Any = None) -> str:
        flag = CommandTerms.name(self, name)
        return flag if value is None else f"{flag} {str(value).removesuffix('.0')}"

    def missing_words(self, words: list[str]) -> str:
        return " ".join(self.setting("missing", repr(word)) for word in words)


_CURRENT = ContextVar("terms", default=Terms())  # noqa: B039  (it has no state)


def current_terms() -> Terms:
    return _CURRENT.get()


def setting(name: str, value: Any = None) -> str:
    return current_terms().setting(name, value)


@contextmanager
def worded_in(terms: Terms) -> Iterator[None]:
    token = _CURRENT.set(terms)
    try:
        yield
    finally:
        _CURRENT.reset(token)
