"""Selecting rows by the option `subset`, a condition such as "age > 30 & sex == 'f'".

The condition is translated like any expression of a formula. It may also use Python's `and`,
`or`, `not`, `in` and chained comparisons, which are rewritten to work on whole columns.
"""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools
from stepformula.errors import InputError
from stepformula.formula.evaluate import expressions
from stepformula.formula.evaluate.transform_calls import UnfittedTransform, fit_transform
from stepformula.formula.parse.tokens import FormulaText, outermost_positions
from stepformula.formula.parse.translation import VariableReader
from stepformula.formula.transforms.catalogue import FittedTransform
from stepformula.formula.values.columns import VariableValues, is_missing_by_row
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import TableColumns, column_labels
from stepformula.formula.variables import Variable


def condition_columns(
    text: str, labels: Mapping[str, Hashable], scope: Mapping[str, object]
) -> list[str]:
    """Return the names of the columns that a condition reads."""
    return list(_read_condition(text, labels, scope).columns)


def select_rows(text: str, frame: pd.DataFrame, scope: Mapping[str, object]) -> Bools:
    """Return a mask of the rows where a condition is true. As in R, missing counts as false."""
    variable = _read_condition(text, column_labels(frame.columns), scope)
    if not len(frame):
        return np.zeros(0, bool)
    try:
        values = _evaluate(variable, frame)
    except InputError as error:
        raise InputError(f"subset: {error}") from error.__cause__
    if is_missing_by_row(values).all():
        return np.zeros(len(frame), bool)
    # A column of booleans comes back as a factor whose levels are False and True.
    if not isinstance(values, FactorValues) or not all(
        isinstance(level, bool) for level in values.levels.names
    ):
        raise InputError(
            f"subset: {variable.label!r} must be True or False in each row, but gives "
            f"{'text or levels' if isinstance(values, FactorValues) else 'numbers'}. Write a "
            "comparison, such as 'age > 30'."
        )
    # A missing value has the code -1, which selects the final False.
    return np.array([*values.levels.names, False])[values.codes]


def _read_condition(
    text: str, labels: Mapping[str, Hashable], scope: Mapping[str, object]
) -> Variable:
    """Translate a condition into a variable whose Python works on whole columns."""
    source = FormulaText("subset", text)
    *tokens, end = source.tokens()
    if not tokens:
        raise source.error("it needs a condition, such as 'age > 30'.", end)
    for token in (tokens[index] for index in outermost_positions(tokens)):
        if token.text == "=":
            raise source.error("write '==' to compare.", token)
        if token.text == ",":
            raise source.error("join conditions with '&' or '|', not with commas.", token)
    variable = VariableReader(labels, scope).read(source, tokens)
    python = variable.source or "_column0_"  # a plain column has no source, and this is its name
    tree = _ElementwiseLogic().visit(ast.parse(python, mode="eval"))
    return replace(variable, source=ast.unparse(tree))


def _evaluate(variable: Variable, frame: pd.DataFrame) -> VariableValues:
    """Evaluate a condition. A transform, as in x > mean(x), is fitted to all rows.

    Evaluation stops at each transform that is not yet fitted, and starts again once it is.
    """
    columns = TableColumns(frame)
    all_rows = np.ones(len(frame), bool)
    fitted: dict[int, FittedTransform] = {}
    while True:
        try:
            return expressions.evaluate_expression(variable, columns, all_rows, fitted, frame.index)
        except UnfittedTransform as call:
            if call.infinite.any():
                raise expressions.infinite_values_error(variable.label) from None
            counts, args = call.training_data(all_rows, counts=None)
            fitted[call.position] = fit_transform(
                variable, call.position, counts, args, call.kwargs
            )


class _ElementwiseLogic(ast.NodeTransformer):
    """A rewriter of and, or, not, in and chained comparisons into elementwise operations."""

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        return node  # its body works on single values

    visit_ListComp = visit_GeneratorExp = visit_Lambda

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Rewrite `a and b` as `(a != 0) & (b != 0)`, and `or` likewise."""
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _join_operands(
            operator, [_compare_with_zero(ast.NotEq(), self.visit(v)) for v in node.values]
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Rewrite `not a` as `a == 0`."""
        node.operand = self.visit(node.operand)
        return _compare_with_zero(ast.Eq(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Rewrite `a < b < c` as `(a < b) & (b < c)`, and `in` as R's %in%."""
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:]):
            if isinstance(operator, ast.In | ast.NotIn):
                test = ast.Call(ast.parse("_r_.is_in", mode="eval").body, [left, right], [])
                tests.append(
                    test if isinstance(operator, ast.In) else _compare_with_zero(ast.Eq(), test)
                )
            else:
                tests.append(ast.Compare(left, [operator], [right]))
        return _join_operands(ast.BitAnd(), tests)


def _compare_with_zero(comparison: ast.cmpop, operand: ast.expr) -> ast.expr:
    """Return `operand != 0` (it is true) or `operand == 0` (it is false)."""
    return ast.Compare(operand, [comparison], [ast.Constant(0)])


def _join_operands(operator: ast.operator, operands: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)
