"""A result's summary on stdout. Every string goes in as ``Text``, so none is read as markup."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Layout
from rich.text import Text

if TYPE_CHECKING:
    from pyomo_stress.results.tables.table import Column, Summary, Table

_INDENT, _GAP, _NARROWEST_TEXT, _WIDEST_PROSE, _NAMES = 2, 2, 10, 100, 33


def show_summary(summary: Summary, rows_hint: str) -> None:
    """The verdict comes last, where the eye is when the output ends."""
    console = Console()
    _prose(console, summary.title, "bold")
    for table in summary.tables:
        if not table.report_only:
            console.print()
            show_table(table, console, rows_hint)
    console.print()
    for position, line in enumerate(summary.verdict):
        _prose(console, line, "" if position else "bold red" if summary.alarming else "bold")


def show_table(table: Table, console: Console, rows_hint: str = "") -> None:
    _prose(console, table.title, "bold")
    if table.rows:
        widths = _widths(table, console.width - _INDENT)
        layout = Layout(box=None, padding=(0, _GAP, 0, 0), pad_edge=False, show_header=table.headed)
        for column, width in zip(table.columns, widths, strict=True):
            layout.add_column(
                Text(column.heading), justify="right" if column.numeric else "left", width=width, overflow="fold"
            )
        for row in table.rows:
            layout.add_row(*map(Text, row))
        # On a very narrow terminal the lines run over: a figure is never cut.
        room = console.options.update_width(sum(widths) + _GAP * len(widths))
        for segments in console.render_lines(layout, room, pad=False):
            line = Text.assemble(" " * _INDENT, *((piece.text, piece.style or "") for piece in segments))
            line.rstrip()
            console.print(line, soft_wrap=True)
    if table.note:
        _prose(console, f"{table.note} {rows_hint if table.is_cut else ''}", "dim", _INDENT)


def _widths(table: Table, room: int) -> list[int]:
    """Headings wrap first, then the widest text."""
    widths = [max(map(cell_len, (column.heading, *column.cells))) for column in table.columns]
    if not table.headed:  # so that lists of figures line up with one another
        widths[0] = max(widths[0], _NAMES) if len(widths) == 2 and not table.columns[1].numeric else widths[0]
    room -= _GAP * (len(widths) - 1)
    if sum(widths) > room:
        widths = [max(_longest_word(column), *map(cell_len, column.cells)) for column in table.columns]
    least = [
        width if column.numeric else min(width, _NARROWEST_TEXT)
        for column, width in zip(table.columns, widths, strict=True)
    ]
    widths = [max(min(width, room), low) for width, low in zip(widths, least, strict=True)]
    while sum(widths) > room and (spare := [i for i, width in enumerate(widths) if width > least[i]]):
        widths[max(spare, key=widths.__getitem__)] -= 1
    return [max(width, 1) for width in widths]


def _longest_word(column: Column) -> int:
    return max(map(cell_len, column.heading.split()), default=0)


def _prose(console: Console, text: str, style: str = "", indent: int = 0) -> None:
    width, margin = max(min(console.width, _WIDEST_PROSE), 20), " " * indent
    wrapped = textwrap.fill(text, width, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False)
    console.print(Text(wrapped, style), soft_wrap=True)
