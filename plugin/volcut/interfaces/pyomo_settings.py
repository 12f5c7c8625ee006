"""From the keywords and options of a Pyomo solver to ours."""

import ast
import shlex
from typing import Any

import numpy as np
from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.contrib.solver.common.config import PersistentBranchAndBoundConfig

from volcut.options import Options, parse_options

_SETTINGS = ("rel_gap", "abs_gap", "threads", "farkas")
"""Keywords, which habit also puts among the options."""


def _literal(value: Any) -> Any:
    """The command line passes options as text."""
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


def parsed(text: str) -> dict[str, str]:
    """Options written as `name=value` pairs."""
    pairs = [pair for word in shlex.split(text) for pair in word.split()]
    if lone := [pair for pair in pairs if "=" not in pair]:
        raise ValueError(f"Options in a string must have the form name=value, but one is {lone[0]!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def declared() -> Any:
    config = PersistentBranchAndBoundConfig()
    config.declare("logfile", ConfigValue(domain=Path(), description="A file that gets the log."))
    config.declare("report_timing", ConfigValue(False, bool, description="Print the time that each phase took."))
    config.declare("options_string", ConfigValue("", str, description="Options as name=value pairs."))
    config.declare("farkas", ConfigValue(False, Bool, description="Farkas multipliers stand in for duals."))
    return config


def configured(defaults: Any, keywords: dict[str, Any], algorithm: str) -> tuple[Any, Options]:
    """The settings of one call. They are a copy, so the next call knows nothing of them."""
    if "tee" in keywords and isinstance(keywords["tee"], int | np.integer | np.bool_ | None):
        keywords["tee"] = bool(keywords["tee"])
    config = defaults(value=keywords, preserve_implicit=True)
    pairs = (*config.solver_options.items(), *parsed(config.options_string or "").items())
    given = {name: _literal(value) for name, value in pairs}
    for name in given.keys() & _SETTINGS:
        config[name] = given.pop(name)
    settings = {name: config[name] for name in ("time_limit", "rel_gap", "abs_gap")}
    return config, parse_options(settings | given, algorithm)
