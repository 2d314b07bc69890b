"""R's operators within an expression, written as Python with brackets where they bind otherwise.

From the tightest to the loosest, R has

    ^    unary -    :    %% %/% %in%    * /    + -    < > ==    !    & &&    | ||

Python agrees on the arithmetic, but binds `&` and `|` tighter than a comparison, binds `%` no
tighter than `*`, and lacks the rest. What Python can read as R does is left as it was typed.
"""

import keyword
from typing import NamedTuple

from stepformula.formula.tokens import COMPARISONS, CONNECTIVES

_INFIX = {"%%": "%", "%/%": "//", "%in%": ""}
_PRODUCTS = ("*", "/", "%", "//", "@")


class Piece(NamedTuple):
    """An operand or an operator, as patsy code and as the Python that is run."""

    code: str
    python: str
    kind: str = "value"  # or "column", "logical", "vector" or "operator"

    @property
    def operator(self) -> str:
        return self.code if self.kind == "operator" else ""


def filled(template: str, *parts: Piece, python: str | None = None, kind: str = "value") -> Piece:
    """Put pieces in the braces of a template, or of two where the code and the Python differ."""
    return Piece(
        template.format(*(part.code for part in parts)),
        (python or template).format(*(part.python for part in parts)),
        kind,
    )


def joined(pieces: list[Piece], separator: str = " ", kind: str = "value") -> Piece:
    """Several pieces as one."""
    if len(pieces) == 1:
        return pieces[0]
    codes, pythons = [piece.code for piece in pieces], [piece.python for piece in pieces]
    return Piece(separator.join(codes), separator.join(pythons), kind)


def with_r_precedence(pieces: list[Piece], ranges: bool) -> Piece:
    """All that stands within one pair of brackets. With `ranges`, a colon is R's, as in 1:3."""
    ranges = ranges and all(piece.operator != "lambda" for piece in pieces)
    done: list[Piece] = []
    run: list[Piece] = []
    for piece in pieces:
        text = piece.operator
        if text in (",", "=") or keyword.iskeyword(text) or (text == ":" and not ranges):
            done += [_logic(run), piece]
            run = []
        else:
            run.append(piece)
    return joined([*done, _logic(run)])


def _logic(pieces: list[Piece]) -> Piece:
    operators = {piece.operator for piece in pieces}
    if not operators & CONNECTIVES:
        return _negation(pieces)
    python_reads_it = not operators & {*COMPARISONS, "!", "&&", "||", "%in%"}
    done: list[Piece] = []
    run: list[Piece] = []
    for piece in [*pieces, Piece("", "", "end")]:
        if piece.operator not in CONNECTIVES and piece.kind != "end":
            run.append(piece)
            continue
        operand = _negation(run)
        if not python_reads_it:
            if operand.kind != "logical":
                operand = filled("({} != 0)", operand, kind="logical")
            elif len(run) > 1:
                operand = filled("({})", operand, kind="logical")
        done += [operand, Piece(piece.code[:1], piece.code[:1])]
        run = []
    logical = any(operand.kind == "logical" for operand in done)
    return joined(done, kind="logical" if logical else "value")


def _negation(pieces: list[Piece]) -> Piece:
    """`!` takes in all that follows it."""
    for at in reversed([at for at, piece in enumerate(pieces) if piece.operator == "!"]):
        operand = _comparison(pieces[at + 1 :])
        negation = "~{}" if len(pieces) == at + 2 else "~({})"
        template = negation if operand.kind == "logical" else "({} == 0)"
        pieces = [*pieces[:at], filled(template, operand, kind="logical")]
    return _comparison(pieces)


def _comparison(pieces: list[Piece]) -> Piece:
    for operators in ((":",), tuple(_INFIX)):
        pieces = _infix(pieces, operators)
    if len(pieces) > 1:  # Python's lists are joined and repeated by + and *
        pieces = [filled("np.array({})", p) if p.kind == "vector" else p for p in pieces]
    compares = any(piece.operator in COMPARISONS for piece in pieces)
    return joined(pieces, kind="logical" if compares else "value")


def _infix(pieces: list[Piece], operators: tuple[str, ...]) -> list[Piece]:
    """Apply operators that bind tighter than a product, from left to right."""
    pieces, at = list(pieces), 0
    while at < len(pieces):
        text = pieces[at].operator
        start, end = (
            (_reach(pieces, at, -1), _reach(pieces, at, 1)) if text in operators else (0, 0)
        )
        if not start < at < end:  # another operator, or one without operands, which Python refuses
            at += 1
            continue
        left, right = joined(pieces[start:at]), joined(pieces[at + 1 : end + 1])
        if text == ":":
            result = _range(left, right)
        elif text == "%in%":
            result = _membership(left, right)
        else:
            result = filled(f"{{}} {_INFIX[text]} {{}}", left, right)
            if start and pieces[start - 1].operator in _PRODUCTS:
                result = filled("({})", result)
        pieces[start : end + 1], at = [result], start + 1
    return pieces


def _reach(pieces: list[Piece], at: int, step: int) -> int:
    """The far end of the operand on one side of an operator, with its powers and signs."""
    end = at
    while 0 <= at + step < len(pieces):
        at += step
        text = pieces[at].operator
        is_sign = text in ("+", "-", "~") and (not at or bool(pieces[at - 1].operator))
        if text and text != "**" and not is_sign:
            break
        end = at
    return end


def _range(first: Piece, last: Piece) -> Piece:
    if first.code.isdecimal() and last.code.isdecimal() and int(first.code) <= int(last.code):
        return filled(f"np.arange({int(first.code)}, {int(last.code) + 1})")
    return filled("seq({}, {})", first, last, python="_r_.seq({}, {})")


def _membership(left: Piece, right: Piece) -> Piece:
    if "np.nan" in right.code:  # numpy and pandas do not match every kind of missing value
        template = "({} %in% {})"
    elif left.kind == "column" and right.kind == "vector" and "[[" not in right.code:
        return filled("{}.isin({})", left, right, kind="logical")
    else:
        template = "np.isin({}, {})"
    return filled(template, left, right, python="_r_.is_in({}, {})", kind="logical")
