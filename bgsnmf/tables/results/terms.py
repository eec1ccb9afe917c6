"""The words in which a verdict's advice names a setting or a result."""

from typing import Any

# The estimator follows scikit-learn in the names of these settings. All others are the same everywhere.
PARAMETERS = {"components": "n_components", "individual": "n_individual", "seed": "random_state"}


class Terms:
    """Those of the estimator."""

    go_on = "warm_start=True"
    start_anew = "warm_start=False"
    answers = "answers_"
    summary = "summary()"
    bagged_intervals = "components_interval(bagged=True)"

    def setting(self, name: str, value: Any = None) -> str:
        name = PARAMETERS.get(name, name)
        return f"{name}=" if value is None else f"{name}={value!r}"


class CommandTerms(Terms):
    go_on = "--resume"
    start_anew = "--overwrite without --resume"
    answers = "answers.csv"
    summary = "summary.csv"
    bagged_intervals = "component_intervals.csv"

    def setting(self, name: str, value: Any = None) -> str:
        flag = "--" + name.replace("_", "-")
        return flag if value is None else f"{flag} {str(value).removesuffix('.0')}"
