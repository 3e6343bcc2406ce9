"""A sweep's table as rows of text, and as Markdown, CSV and LaTeX."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import Any

from gppi_cli.report.statistics import Statistic, Table, shown_metrics
from gppi_cli.store.files import write_whole
from gppi_cli.store.manifest import METRICS

_STYLES = {"lambda": ".7f", "iterations": "g", "seconds": ".3g"}
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def value_label(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def rows_of(table: Table) -> list[list[str]]:
    """The header, then the rows."""
    manifest = table.manifest
    metrics = shown_metrics(table)
    cells = {(statistic.metric, statistic.method, statistic.column): _cell(statistic) for statistic in table.statistics}
    methods = dict.fromkeys(statistic.method for statistic in table.statistics)
    if manifest.label is None:
        body = [[method, *(cells.get((metric, method, 0), "") for metric in metrics)] for method in methods]
        return [["method", *map(table.metric_name, metrics)], *body]
    rows = [["", manifest.label, *map(value_label, manifest.values)]]
    for metric in metrics:
        lines = [
            [method, *(cells.get((metric, method, i), "") for i in range(len(manifest.values)))] for method in methods
        ]
        lines = [line for line in lines if any(line[1:])]
        rows += [[table.metric_name(metric) if i == 0 else "", *line] for i, line in enumerate(lines)]
    return rows


def _cell(statistic: Statistic) -> str:
    def number(value: float, digits: int) -> str:
        style = _STYLES.get(statistic.metric, f".{digits}e" if statistic.metric in METRICS else ".6g")
        return re.sub(r"e([-+])0(\d)", r"e\1\2", format(value, style))

    text = "" if statistic.median is None else number(statistic.median, 2)
    if len(statistic.samples) > 1:
        low, high = number(min(statistic.samples), 1), number(max(statistic.samples), 1)
        if low != high:
            text += f" [{low}, {high}]"
    return f"{text} ({statistic.failed} of {statistic.runs} failed)".strip() if statistic.failed else text


def write_tables(table: Table, folder: Path) -> list[Path]:
    paths = []
    for suffix, render in ((".md", _markdown), (".csv", _csv), (".tex", _latex)):
        paths.append(folder / (table.manifest.name + suffix))
        write_whole(paths[-1], render(table).encode())
    return paths


def _markdown(table: Table) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_|<>$&#~]|\](?=[(\[:]))", r"\\\1", " ".join(text.split()))

    header, *body = rows_of(table)
    lines = ["| " + " | ".join(map(escape, row)) + " |" for row in (header, ["---"] * len(header), *body)]
    notes = [f"\n{escape(line)}" for line in table.failures]
    return "\n".join([escape(table.caption), "", *lines, *notes]) + "\n"


def _csv(table: Table) -> str:
    def text(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    stream = io.StringIO()
    manifest = table.manifest
    metrics = shown_metrics(table)
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(
        ["method", "value", "field", "metric", "median", "least", "greatest", "runs", "failed", "published"]
    )
    for statistic in table.statistics:
        if statistic.metric in metrics:
            spread = min(statistic.samples, default=None), max(statistic.samples, default=None)
            value = manifest.values[statistic.column]
            place = text(statistic.method), text(value), manifest.field, text(statistic.metric)
            counts = statistic.runs, statistic.failed, int(statistic.published)
            writer.writerow([*place, statistic.median, *spread, *counts])
    return stream.getvalue()


def _latex(table: Table) -> str:
    """A table that needs no package. Ranges go below their medians, so that it fits a page."""
    header, *body = rows_of(table)
    lines = []
    if table.manifest.label:
        header = header[1:]
        grouped = []
        for metric, *row in body:
            grouped += [[metric], row] if metric else [row]
        body = grouped
    for row in body:
        if len(row) == 1:
            lines.append(rf"\hline \multicolumn{{{len(header)}}}{{l}}{{\emph{{{latex_text(row[0])}}}}} \\")
            continue
        lines.append(" & ".join([latex_text(row[0]), *map(_latex_cell, row[1:])]) + r" \\")
    return "\n".join(
        [
            r"\begin{table}[htbp]\centering\scriptsize\setlength{\tabcolsep}{2pt}",
            rf"\caption{{{latex_text(table.caption)}}}",
            rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}",
            r"\hline",
            " & ".join(map(latex_text, header)) + r" \\" + ("" if table.manifest.label else r" \hline"),
            *lines,
            r"\hline",
            r"\end{tabular}",
            "\\end{table}\n",
        ]
    )


def _latex_cell(cell: str) -> str:
    first, *rest = map(latex_text, re.split(r" (?=[\[(])", cell))
    below = "".join(rf"\\{{\tiny {part}}}" for part in rest)
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{first}{below}\end{{tabular}}" if rest else first


def latex_text(text: str) -> str:
    """Text that pdflatex sets as it is written. A character that it has no glyph for shows as its code."""

    def escape(char: str) -> str:
        if char.isascii() and char.isprintable():
            return _LATEX.get(char, char)
        if char in "–—‘’“”ßøØæÆ°±×" or ("À" <= char <= "ÿ" and unicodedata.decomposition(char)):
            return char
        if "α" <= char <= "ω" and char not in "ος":
            return "$\\" + unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda") + "$"
        return f"(U+{ord(char):04X})"

    return "".join(map(escape, " ".join(text.split())))
