"""Choosing rows by a condition in the formula language, such as "age > 30 & sex == 'f'"."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools
from stepformula.errors import InputError
from stepformula.formula import expressions
from stepformula.formula.columns import Values, absent
from stepformula.formula.frames import Columns, column_labels
from stepformula.formula.levels import Factor
from stepformula.formula.stateful import UnfittedTransform, fit_transform
from stepformula.formula.tokens import Source, outermost
from stepformula.formula.transforms import Learned
from stepformula.formula.translation import VariableReader
from stepformula.formula.variables import Variable


def columns_in(text: str, labels: Mapping[str, Hashable], scope: Mapping[str, Any]) -> list[str]:
    """The names of the columns that a condition reads."""
    return list(_read(text, labels, scope).columns)


def rows_where(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Bools:
    """The rows where a condition is true. As in R, one where it is missing is left out."""
    variable = _read(text, column_labels(frame.columns), scope)
    if not len(frame):
        return np.zeros(0, bool)
    try:
        values = _evaluate(variable, frame)
    except InputError as error:
        raise InputError(f"subset: {error}") from error.__cause__
    if absent(values).all():
        return np.zeros(len(frame), bool)
    if not isinstance(values, Factor) or not all(isinstance(n, bool) for n in values.levels.names):
        raise InputError(
            f"subset: {variable.label!r} must be True or False in each row, but gives "
            f"{'text or levels' if isinstance(values, Factor) else 'numbers'}. Write a "
            "comparison, such as 'age > 30'."
        )
    return np.array([*values.levels.names, False])[values.codes]


def _read(text: str, labels: Mapping[str, Hashable], scope: Mapping[str, Any]) -> Variable:
    source = Source("subset", text)
    *tokens, end = source.tokens()
    if not tokens:
        raise source.error("it needs a condition, such as 'age > 30'.", end)
    for token in (tokens[at] for at in outermost(tokens)):
        if token.text == "=":
            raise source.error("write '==' to compare.", token)
        if token.text == ",":
            raise source.error("join conditions with '&' or '|', not with commas.", token)
    variable = VariableReader(labels, scope).read(source, tokens)
    tree = _RowByRow().visit(ast.parse(variable.source or "_column0_", mode="eval"))
    return replace(variable, source=ast.unparse(tree))


def _evaluate(variable: Variable, frame: pd.DataFrame) -> Values:
    """A transform, as in x > mean(x), learns from all rows."""
    columns, every = Columns(frame), np.ones(len(frame), bool)
    learned: dict[int, Learned] = {}
    while True:
        try:
            return expressions.evaluate(variable, columns, every, learned, frame.index)
        except UnfittedTransform as call:
            if call.infinite.any():
                raise expressions.infinite(variable.label) from None
            sample = call.sample(every, None)
            learned[call.number] = fit_transform(variable, call.number, *sample, call.kwargs)


class _RowByRow(ast.NodeTransformer):
    """Python's and, or, not, in and chained comparisons, made to work on whole columns."""

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        return node  # its body works on single values

    visit_ListComp = visit_GeneratorExp = visit_Lambda

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _connected(operator, [_is(ast.NotEq(), self.visit(v)) for v in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        node.operand = self.visit(node.operand)
        return _is(ast.Eq(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:]):
            if isinstance(operator, ast.In | ast.NotIn):
                test = ast.Call(ast.parse("_r_.is_in", mode="eval").body, [left, right], [])
                tests.append(test if isinstance(operator, ast.In) else _is(ast.Eq(), test))
            else:
                tests.append(ast.Compare(left, [operator], [right]))
        return _connected(ast.BitAnd(), tests)


def _is(comparison: ast.cmpop, operand: ast.expr) -> ast.expr:
    """The operand compared with 0, which tells true from false."""
    return ast.Compare(operand, [comparison], [ast.Constant(0)])


def _connected(operator: ast.operator, operands: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)
