"""How the studies show their figures: tables in Markdown, and pictures in studies/output/."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

OUTPUT = Path(__file__).parent / "output"


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    rows = list(rows)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


@contextmanager
def picture(name: str, inches: tuple[float, float], rows: int = 1, columns: int = 1, **more: Any) -> Iterator[Any]:
    """Yield the axes, and save them afterwards."""
    figure = Figure(figsize=inches, layout="constrained")
    yield figure.subplots(rows, columns, **more)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)
    print(f"\nWrote {OUTPUT / name}.png")
