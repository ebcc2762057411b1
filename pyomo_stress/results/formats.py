"""The files that a result can become, by their extensions."""

from os import PathLike
from pathlib import Path

DATA = (".nc", ".json", ".csv", ".xlsx")
PAGES = (".html", ".htm")
CASES = (".m", ".raw", ".rawx")
PICTURES = (".png", ".svg", ".pdf")


def suffix_of(path: str | PathLike[str]) -> str:
    return Path(path).suffix.lower()
