"""A report as text, as HTML and as data frames."""

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

_MOST_ROWS = 10  # of each table, in the text and the HTML
_WIDEST = 60  # characters of a name


class Table(NamedTuple):
    columns: tuple[str, ...]
    rows: list[tuple[Any, ...]]  # those that matter most come first


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` returns. Print it, or leave it as the last line of a notebook's cell.

    Attributes:
        status: How the solve ended.
        value: The objective at the model's present point, or None if there is no point.
        bound: What no point can beat. With a proof file, it is the bound that the file proves.
        gap: From `value` to `bound`: relative, or absolute when the value is 0.
        is_feasible: Whether the present point meets all constraints, bounds and domains.
        is_verified: With a proof file, whether the point is feasible and within the gap. Otherwise None.
    """

    status: str
    value: float | None
    bound: float
    gap: float
    is_feasible: bool
    is_verified: bool | None
    _summary: list[tuple[str, str]]
    _tables: dict[str, Table]

    def tables(self) -> dict[str, Any]:
        """The tables "ratios", "constraints", "bounds" and "conflict" in full, as pandas DataFrames.

        Raises:
            ImportError: pandas is not installed.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("A report's tables need pandas; install it, or print the report.") from error
        return {name: pandas.DataFrame(own.rows, columns=own.columns) for name, own in self._tables.items()}

    def __repr__(self) -> str:
        lines = [f"{label + ':':<17}{text}" for label, text in self._summary]
        for title, cells, more in self._shown():
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines += ["", title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
            lines += [f"  {more}"] * bool(more)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(cells: Any, tag: str = "td") -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        parts = ["<table>", *map(row, self._summary), "</table>"]
        for title, (head, *body), more in self._shown():
            parts += [f"<h4>{title}</h4><table>", row(head, "th"), *map(row, body), "</table>"]
            parts += [f"<p>{more}</p>"] * bool(more)
        return "\n".join(parts)

    def _shown(self) -> list[tuple[str, list[list[str]], str]]:
        """For each table with rows: its title, its first cells, and words on the rest."""
        titles = {"constraints": "Constraints that bind", "bounds": "Bounds that bind"}
        shown = []
        for name, (columns, rows) in self._tables.items():
            kept = [k for k in range(len(columns)) if any(row[k] is not None for row in rows[:_MOST_ROWS])]
            cells = [[_cell(row[k]) for k in kept] for row in [columns, *rows[:_MOST_ROWS]]]
            more = f"and {len(rows) - _MOST_ROWS:,} more" if len(rows) > _MOST_ROWS else ""
            shown += [(titles.get(name, name.capitalize()), cells, more)] * bool(rows)
        return shown


def _cell(entry: Any) -> str:
    if isinstance(entry, str):
        return entry if len(entry) <= _WIDEST else f"{entry[: _WIDEST - 3]}..."
    return "-" if entry is None else f"{entry + 0.0:.6g}"
