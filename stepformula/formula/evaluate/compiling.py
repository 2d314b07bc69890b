"""Compiling an expression so that its operators and calls go through `Operations`.

The syntax tree is rewritten before it is compiled. For example, `f(x) > 3` becomes

    _operations_.compare("Gt", _operations_.call(f, x), 3, False)

where "Gt" is the name of `>` in the module `ast`, and False says that the comparison is not inside
a comprehension. The class `Operations` has a method for each kind of operation. Those methods
apply R's rules for booleans and missing values to plain pandas columns.
"""

import ast
import os
from functools import lru_cache
from types import CodeType
from typing import TypeVar

from stepformula.formula.values.decoding import as_text

# A path inside the package, so that a warning skips this frame and points at the user's line.
_FILENAME = os.path.join(os.path.dirname(__file__), "<expression>")
_COMPREHENSIONS = ast.ListComp, ast.GeneratorExp

_Node = TypeVar("_Node", bound=ast.expr)


@lru_cache(maxsize=1024)
def compile_expression(source: str, keep_bytes: bool) -> CodeType:
    """Compile `source` to code that expects an `Operations` under the name `_operations_`.

    A literal such as b"Y" becomes text, as the columns do, unless `keep_bytes` is true.
    """
    tree = ast.parse(source, mode="eval")
    nodes = list(ast.walk(tree))
    called: set[ast.AST] = set()
    in_comprehension: set[ast.AST] = set()
    for node in nodes:
        if isinstance(node, ast.Constant) and not keep_bytes:
            node.value = as_text(node.value)
        elif isinstance(node, ast.Call):
            called.add(node.func)
        elif isinstance(node, _COMPREHENSIONS):
            in_comprehension.update(ast.walk(node))

    def rewrite(child: object) -> object:
        if isinstance(child, list):
            return [rewrite(item) for item in child]
        if isinstance(child, ast.expr):
            return _rewrite_node(child, child in called, child in in_comprehension)
        return child

    for node in reversed(nodes):  # inner nodes first; recursion would fail on a long sum
        for field, child in ast.iter_fields(node):
            setattr(node, field, rewrite(child))
    return compile(tree, _FILENAME, "eval")


def _rewrite_node(node: ast.expr, is_called: bool, in_comprehension: bool) -> ast.expr:
    """Return a node as a call of its method of `Operations`, or unchanged if it has none.

    `is_called` says that the node is the function of a call, as `x.str.len` is in `x.str.len()`.
    """
    match node:
        case ast.BinOp(left, operator, right):
            return _method_call(node, "binary", type(operator).__name__, left, right)
        case ast.UnaryOp(ast.USub() | ast.Invert() as sign, operand):
            return _method_call(node, "unary", type(sign).__name__, operand)
        case ast.Compare(_, [ast.In() | ast.NotIn() | ast.Is() | ast.IsNot()]):
            return node
        case ast.Compare(left, [comparison], [right]):
            name = type(comparison).__name__
            return _method_call(node, "compare", name, left, right, in_comprehension)
        case ast.Attribute(value, "codes"):
            return _method_call(node, "codes", value)
        case ast.Attribute(ast.Attribute(column, "dt" | "str" as accessor), name):
            return _method_call(node, "access", column, accessor, name, is_called)
        case ast.Call(ast.Name(name)) if name in ("I", "C") or name.startswith("_learned"):
            # I(), C() and transforms such as center(), which are called `_learned0_` and so on
            # in the source, handle missing values themselves.
            return node
        case ast.Call(function, args, keywords):
            call = _method_call(node, "call", function, *args)
            call.keywords = keywords
            return call
    return node


def _method_call(node: ast.expr, name: str, *arguments: ast.expr | str | bool) -> ast.Call:
    """Return the node `_operations_.name(*arguments)`, at the source position of `node`."""

    def locate(new_node: _Node) -> _Node:
        return ast.copy_location(new_node, node)

    operations = locate(ast.Name("_operations_", ast.Load()))
    method = locate(ast.Attribute(operations, name, ast.Load()))
    args = [arg if isinstance(arg, ast.expr) else locate(ast.Constant(arg)) for arg in arguments]
    return locate(ast.Call(method, args, []))
