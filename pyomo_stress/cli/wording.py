"""The package's advice names Python arguments. On the command line it names their flags."""

import re

_WITH_UNDERSCORE = (
    "capacity_mvar|contingency_band|jump_at|max_stress|noise_mvar|q_limits|qv_bus|record_every|soft_band|step_size|"
    "time_limit"
)
_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?"
# A name in quotes or in a path is the user's own text. The other words are plain English unless they have a value.
_ARGUMENT = re.compile(
    rf"""(?<![\w'"`/\\.-])(?P<name>{_WITH_UNDERSCORE}|(?:algorithm|band|method|objective|polish)(?==))"""
    rf"""(?:=(?P<value>True|"[\w-]+"|\({_NUMBER}, {_NUMBER}\)|{_NUMBER})(?: \(--[\w -]+\))?|(?![\w'"`/\\=-]|\.\w))"""
)


def in_flags(text: str) -> str:
    return _ARGUMENT.sub(_flag, text)


def _flag(match: re.Match[str]) -> str:
    flag, value = "--" + match["name"].replace("_", "-"), match["value"]
    return flag if value in (None, "True") else flag + " " + value.strip('"()').replace(" ", "")
