"""Reads `viscosity` and `noise`. With the loadings L of the Brownian motions, a = diag(viscosity) + L L' / 2."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.terms import Correlation, Noise, Term
from gppi_cli.spec.document import Key
from gppi_cli.spec.formulas.trees import applied, is_zero, summed
from gppi_cli.spec.reader import Reader


def read_viscosity(reader: Reader, key: Key, text: Any, variables: Collection[str]) -> list[Formula]:
    if isinstance(text, dict | list):
        return reader.vector(key, text, variables)
    return reader.spread(key, text or 0, variables, len(reader.parser.space))


def read_loadings(
    reader: Reader, key: Key, motions: Mapping[str, Any] | None, variables: Collection[str]
) -> list[list[Formula]]:
    """For each Brownian motion, by axis. An axis that it leaves out has the loading 0."""
    if motions == {}:
        raise reader.document.error(key, "names no Brownian motion; write {name: {axis: loading}}, or remove it")
    loadings = []
    for name, given in (motions or {}).items():
        if not isinstance(given, dict | list) or not given:
            example = f"{{{name if name not in reader.parser.space else 'shock'}: {{{reader.parser.space[0]}: 0.2}}}}"
            raise reader.document.error((*key, name), f"needs its loadings by axis, as in noise: {example}")
        if isinstance(given, dict):
            given = dict.fromkeys(reader.entries((*key, name), given).values(), 0) | given
        row = reader.vector((*key, name), given, variables)
        loadings.append(row)
        for loading in row:
            if not loading.names and not np.isfinite(loading({})):
                raise reader.document.error((*key, name), f"the loading '{loading.text}' is not a finite number")
    return loadings


def noise_terms(viscosity: list[Formula], loadings: list[list[Formula]]) -> Iterator[Term]:
    axes = range(len(viscosity))
    yield Noise(tuple(_entry(viscosity[i], loadings, i, i) for i in axes))
    entries = {pair: _entry(ZERO, loadings, *pair) for pair in itertools.combinations(axes, 2)}
    if entries := {pair: entry for pair, entry in entries.items() if entry is not ZERO}:
        yield Correlation(tuple(entries.values()), tuple(entries))


def _entry(own: Formula, loadings: list[list[Formula]], i: int, j: int) -> Formula:
    """a_ij = own + sum over the Brownian motions of L_i L_j / 2."""
    pairs = [(row[i], row[j]) for row in loadings if not (is_zero(row[i].tree) or is_zero(row[j].tree))]
    if not pairs:
        return own
    texts = [f"({a.text})^2 / 2" if i == j else f"({a.text}) ({b.text}) / 2" for a, b in pairs]
    trees = [applied("/", applied("^", a.tree, 2.0) if i == j else applied("*", a.tree, b.tree), 2.0) for a, b in pairs]
    if is_zero(own.tree):
        return Formula(" + ".join(texts), summed(trees))
    return Formula(" + ".join([own.text, *texts]), summed([own.tree, *trees]))
