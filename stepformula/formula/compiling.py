"""Compiling an expression so that its operators and calls go through `Operations`."""

import ast
import os
from functools import lru_cache
from types import CodeType
from typing import Any

from stepformula.formula.decoding import as_text

# Inside the package, so that a warning passes over this frame to the user's line.
_FILENAME = os.path.join(os.path.dirname(__file__), "<expression>")
_COMPREHENSIONS = ast.ListComp, ast.GeneratorExp


@lru_cache(maxsize=1024)
def compiled(source: str, keep_bytes: bool) -> CodeType:
    """The source as code, which expects an `Operations` under the name `_operations_`.

    A literal such as b"Y" becomes text, as the columns do, unless `keep_bytes`.
    """
    tree = ast.parse(source, mode="eval")
    nodes = list(ast.walk(tree))
    for node in nodes:
        if isinstance(node, ast.Constant) and not keep_bytes:
            node.value = as_text(node.value)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    looped = {n for node in nodes if isinstance(node, _COMPREHENSIONS) for n in ast.walk(node)}
    for node in reversed(nodes):  # inner ones first
        for name, child in ast.iter_fields(node):
            parts = [
                _routed(part, part in called, part in looped)
                if isinstance(part, ast.expr)
                else part
                for part in (child if isinstance(child, list) else [child])
            ]
            setattr(node, name, parts if isinstance(child, list) else parts[0])
    return compile(tree, _FILENAME, "eval")


def _routed(node: ast.expr, called: bool, looped: bool) -> ast.expr:
    """A node as a call of the method that carries it out, or as it is if there is none."""
    match node:
        case ast.BinOp(left, operator, right):
            return _method(node, "binary", type(operator).__name__, left, right)
        case ast.UnaryOp(ast.USub() | ast.Invert() as sign, operand):
            return _method(node, "unary", type(sign).__name__, operand)
        case ast.Compare(left, [comparison], [right]) if not isinstance(
            comparison, ast.In | ast.NotIn | ast.Is | ast.IsNot
        ):
            return _method(node, "compare", type(comparison).__name__, left, right, looped)
        case ast.Attribute(value, "codes"):
            return _method(node, "codes", value)
        case ast.Attribute(ast.Attribute(column, "dt" | "str" as accessor), name):
            return _method(node, "accessed", column, accessor, name, called)
        case ast.Call(ast.Name(name)) if name in ("I", "C") or name.startswith("_learned"):
            return node
        case ast.Call(function, args, keywords):
            call = _method(node, "call", function, *args)
            call.keywords = keywords
            return call
    return node


def _method(node: ast.expr, name: str, *arguments: Any) -> ast.Call:
    def placed(new: Any) -> Any:
        return ast.copy_location(new, node)

    method = placed(ast.Attribute(placed(ast.Name("_operations_", ast.Load())), name, ast.Load()))
    given = [a if isinstance(a, ast.expr) else placed(ast.Constant(a)) for a in arguments]
    return placed(ast.Call(method, given, []))
