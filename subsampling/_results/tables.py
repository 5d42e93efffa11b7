"""Summaries as text, HTML, LaTeX and CSV. Users' names stay text in each."""

import csv
import html
import io
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

WIDTH = 100
_LEAST_WIDTH = 78
_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\n": " ",
}
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")


def number(value: float, decimals: int = 3) -> str:
    """statsmodels' fixed notation, except where that would show fewer than two digits."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{decimals}f}"
    if 10.0 ** (1 - decimals) <= abs(value) < 1e4:
        return f"{value:.{decimals}f}"
    digits = decimals + 1 if abs(value) >= 1 else 3
    return f"{value:#.{digits}g}"


@dataclass(frozen=True)
class SummaryTable:
    """With `headers`, each row starts with its name. Without, it is two labels with values."""

    rows: Sequence[Sequence[str]]
    headers: Sequence[str] | None = None
    title: str | None = None

    @classmethod
    def of_pairs(
        cls, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
    ) -> "SummaryTable":
        length = max(len(left), len(right))
        left, right = ([*side, *[("", "")] * (length - len(side))] for side in (left, right))
        return cls([(*a, *b) for a, b in zip(left, right, strict=True)], title=title)

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [*([] if self.headers is None else [["", *self.headers]]), *self.rows]

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.all_rows, strict=True)]

    def natural_width(self) -> int:
        first, *others = self._widths()
        if self.headers is None:
            return first + sum(others) + 7
        return first + sum(max(width + 2, 11) for width in others)

    def as_simple_table(self, width: int) -> SimpleTable:
        """Laid out for text. What is too long for the width goes on over several lines."""
        first, *others = self._widths()
        if self.headers is None:
            others = [0, others[1] + 3, others[2] + 1]
            others[0] = width - first - sum(others) - 3
            rows = _wrapped([(a, b, f"  {c}", d) for a, b, c, d in self.rows], 1, others[0])
            aligns, name_width = "rlr", first
        else:
            others = [max(each + 1, 10) for each in others]
            name_width = max(width - sum(others) - len(others), 12)
            rows, aligns = _wrapped(self.rows, 0, name_width), "r"
        return self._simple_table(rows, [name_width, *others], aligns)

    def _simple_table(
        self, rows: Sequence[Sequence[str]], widths: list[int], aligns: str
    ) -> SimpleTable:
        layout = {**fmt_params, "colwidths": widths, "data_aligns": aligns}
        layout |= {"stubs_align": "l", "stub_align": "l", "data_fmts": ["%s"]}
        stubs, data = [row[0] for row in rows], [list(row[1:]) for row in rows]
        return SimpleTable(data, self.headers, stubs, self.title, txt_fmt=layout)

    def _cell_role(self, place: int, column: int) -> tuple[bool, str]:
        """Whether a cell is a label, and the side that it keeps to."""
        if self.headers is None:
            return column % 2 == 0, "right" if column % 2 else "left"
        return column == 0 or place == 0, "right" if column else "left"

    def _latex_columns(self) -> str:
        return "lrlr" if self.headers is None else "l" + "r" * len(self.headers)

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        for place, row in enumerate(self.all_rows):
            cells = []
            for column, text in enumerate(row):
                is_label, side = self._cell_role(place, column)
                tag = "th" if is_label else "td"
                style = f"text-align: {side}; vertical-align: top; padding: 0 0.6em"
                cells.append(f'<{tag} style="{style}">{escape_html(text)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex(self) -> str:
        columns = f"@{{}}{self._latex_columns()}@{{}}"
        # The braces keep a row that starts with [ or * from being read as an option of \\.
        rows = ["{}" + " & ".join(map(escape_latex, row)) + r" \\" for row in self.all_rows]
        if self.headers is not None:
            rows.insert(1, r"\midrule")
        title = [rf"\textbf{{{escape_latex(self.title)}}}\\[0.5ex]"] if self.title else []
        body = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows, r"\bottomrule"]
        return "\n".join(
            [r"\begin{center}\small", *title, *body, r"\end{tabular}", r"\end{center}"]
        )


class Glossary(SummaryTable):
    """Each row is a label, a value, and a sentence on what that means."""

    def natural_width(self) -> int:
        return _LEAST_WIDTH

    def as_simple_table(self, width: int) -> SimpleTable:
        label, value, _ = self._widths()
        room = width - label - value - 4
        rows = [(a, b, f"  {c.strip()}") for a, b, c in _wrapped(self.rows, 2, room, indent="")]
        return self._simple_table(rows, [label, value, room + 2], "rl")

    def _cell_role(self, place: int, column: int) -> tuple[bool, str]:
        return column == 0, "right" if column == 1 else "left"

    def _latex_columns(self) -> str:
        return r"lr@{\quad}p{0.5\linewidth}"


def numbered(notes: Sequence[str]) -> list[str]:
    return ["Notes:", *(f"[{k}] {note}" for k, note in enumerate(notes, 1))] if notes else []


def _wrapped(
    rows: Sequence[Sequence[str]], column: int, width: int, indent: str = " "
) -> list[Sequence[str]]:
    lines: list[Sequence[str]] = []
    for row in rows:
        first, *rest = textwrap.wrap(
            row[column], width, subsequent_indent=indent, break_on_hyphens=False
        ) or [""]
        lines.append([*row[:column], first, *row[column + 1 :]])
        lines += [[""] * column + [piece] + [""] * (len(row) - column - 1) for piece in rest]
    return lines


def escape_html(text: str) -> str:
    # Notebooks would read what lies between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _spreadsheet_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    try:
        float(text.rstrip("%").replace(",", ""))
    except ValueError:
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text


class _Formats:
    _parts: Sequence[SummaryTable]

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self._notes()]
        return "\n<br>\n".join(part.as_html() for part in self._parts) + "\n" + "\n".join(notes)

    def as_latex(self, label: str = "") -> str:
        """Needs the booktabs package."""
        lines = r"\\*{}".join(map(escape_latex, self._notes()))
        notes = [rf"\noindent{{\small {lines}\par}}"] if lines else []
        anchor = [rf"\label{{{label}}}"] if label else []
        return "\n\n".join([*anchor, *(part.as_latex() for part in self._parts), *notes])

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for part in self._parts:
            title = [[part.title]] if part.title else []
            writer.writerows(map(_spreadsheet_text, row) for row in [*title, *part.all_rows, []])
        writer.writerows([_spreadsheet_text(note)] for note in self._notes())
        return text.getvalue()

    def as_text(self) -> str:
        width = _common_width(self._parts)
        tables = [part.as_simple_table(width).as_text().splitlines() for part in self._parts]
        lines = list(tables[0])
        for table, part in zip(tables[1:], self._parts[1:], strict=True):
            lines += ["", *table] if part.title else table[1:]
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes()]
        return "\n".join(line.rstrip() for line in [*lines, *([""] if notes else []), *notes])

    def __repr__(self) -> str:
        return self.as_text()


def _common_width(parts: Sequence[SummaryTable]) -> int:
    return min(max(_LEAST_WIDTH, *(part.natural_width() for part in parts)), WIDTH)


class Summary(_Formats, summary.Summary):
    def __init__(self, parts: Sequence[SummaryTable], notes: Sequence[str] = ()) -> None:
        summary.Summary.__init__(self)
        self._parts = parts
        self.tables = [part.as_simple_table(_common_width(parts)) for part in parts]
        self.extra_txt = "\n".join(notes) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []


class TextTable(SimpleTable):
    """One of statsmodels' own tables, in which names stay text."""

    _summary: Summary

    @classmethod
    def of(cls, table: SimpleTable) -> "TextTable":
        found = cls.__new__(cls)
        found.extend(table)
        found.__dict__.update(vars(table))
        (_, *headers), *rows = ([str(cell).strip() for cell in row] for row in table.data)
        found._summary = Summary([SummaryTable(rows, headers, table.title)])
        return found

    def as_html(self) -> str:
        return self._summary.as_html()

    def as_latex_tabular(self, center: bool = True) -> str:
        lines = self._summary._parts[0].as_latex().splitlines()
        return "\n".join(lines if center else lines[1:-1])

    def as_csv(self) -> str:
        return self._summary.as_csv()


class Summary2(_Formats, summary2.Summary):
    """`tables` are frames, and the second holds the coefficients as numbers."""

    def __init__(
        self, parts: Sequence[SummaryTable], notes: Sequence[str], coefficients: Any
    ) -> None:
        summary2.Summary.__init__(self)
        self._parts, self.title, self.extra_txt = parts, parts[0].title, list(notes)
        for part in parts:
            if part.headers is None:
                self.add_df(pd.DataFrame(part.rows), index=False, header=False)
            else:
                frame = pd.DataFrame(part.rows, columns=["", *part.headers]).set_index("")
                self.add_df(coefficients if part is parts[1] else frame)

    def _notes(self) -> list[str]:
        return self.extra_txt


def escape_latex(text: str) -> str:
    return "".join(_SPECIAL.get(character) or _greek(character) for character in text)


def _greek(character: str) -> str:
    """pdfLaTeX reads accented Latin letters, but Greek ones only as mathematics."""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(words) != 4 or words[0] != "GREEK" or words[2] != "LETTER":
        return character
    if words[1] == "SMALL":
        return "o" if words[3] == "OMICRON" else f"$\\{words[3].lower()}$"
    return f"$\\{words[3].title()}$" if words[3].title() in _GREEK_CAPITALS else character
