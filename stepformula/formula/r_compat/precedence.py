"""Translating R's operators within an expression into Python, with R's precedence.

From the tightest to the loosest, R has

    ^    unary -    :    %% %/% %in%    * /    + -    < > ==    !    & &&    | ||

Python agrees on the arithmetic, but binds `&` and `|` tighter than a comparison, binds `%` no
tighter than `*`, and lacks the rest. So `a > 0 & b > 0` must become `(a > 0) & (b > 0)`. What
Python reads as R does is left as it was typed.

The input is a flat list of *fragments*, each an operator or an operand, in which a call or a
bracket is already one operand. The list is split at the loosest operators first, and each part is
handed to the next tighter level.
"""

import keyword
from typing import NamedTuple

from stepformula.formula.parse.tokens import COMPARISONS, CONNECTIVES

# R's operators between percent signs, with Python's for each. %in% becomes a call.
_INFIX = {"%%": "%", "%/%": "//", "%in%": ""}
_PRODUCTS = ("*", "/", "%", "//", "@")


class Fragment(NamedTuple):
    """An operand or an operator of an expression, in two translations.

    Attributes
    ----------
    code
        The text for a patsy formula, such as `np.log(x)`.
    python
        The text that is run, such as `np.log(_column0_)`.
    kind
        "operator", "column", "logical" (true or false), "vector" (a list, from c(...)), or
        "value" for any other operand.
    """

    code: str
    python: str
    kind: str = "value"

    @property
    def operator(self) -> str:
        """The operator's text, or "" for an operand."""
        return self.code if self.kind == "operator" else ""


def fill_template(
    template: str, *parts: Fragment, python: str | None = None, kind: str = "value"
) -> Fragment:
    """Return the fragment made by putting `parts` in the braces of a template like "np.log({})".

    The template serves for both translations, unless `python` gives another for the text to run.
    """
    return Fragment(
        template.format(*(part.code for part in parts)),
        (python or template).format(*(part.python for part in parts)),
        kind,
    )


def join_fragments(
    fragments: list[Fragment], separator: str = " ", kind: str = "value"
) -> Fragment:
    """Join several fragments into one. A single fragment keeps its kind."""
    if len(fragments) == 1:
        return fragments[0]
    codes = [fragment.code for fragment in fragments]
    pythons = [fragment.python for fragment in fragments]
    return Fragment(separator.join(codes), separator.join(pythons), kind)


def apply_r_precedence(fragments: list[Fragment], colon_is_range: bool) -> Fragment:
    """Translate the contents of one pair of brackets into one fragment.

    The parts between commas, equals signs and Python's keywords are translated separately. With
    `colon_is_range`, a colon is R's, as in 1:3, and not that of a slice or a dict.
    """
    colon_is_range = colon_is_range and all(fragment.operator != "lambda" for fragment in fragments)
    translated: list[Fragment] = []
    run: list[Fragment] = []
    for fragment in fragments:
        text = fragment.operator
        if text in (",", "=") or keyword.iskeyword(text) or (text == ":" and not colon_is_range):
            translated += [_translate_logic(run), fragment]
            run = []
        else:
            run.append(fragment)
    return join_fragments([*translated, _translate_logic(run)])


def _translate_logic(fragments: list[Fragment]) -> Fragment:
    """Translate `&`, `&&`, `|` and `||`, and the operands between them.

    If Python would read the text otherwise than R, each condition is put in brackets, and each
    other operand is compared with 0, because R takes any number but 0 as true.
    """
    operators = {fragment.operator for fragment in fragments}
    if not operators & CONNECTIVES:
        return _translate_negation(fragments)
    is_valid_python = not operators & {*COMPARISONS, "!", "&&", "||", "%in%"}
    translated: list[Fragment] = []
    run: list[Fragment] = []
    for fragment in [*fragments, Fragment("", "", kind="end")]:  # which closes the last run
        if fragment.operator not in CONNECTIVES and fragment.kind != "end":
            run.append(fragment)
            continue
        operand = _translate_negation(run)
        if not is_valid_python:
            if operand.kind != "logical":
                operand = fill_template("({} != 0)", operand, kind="logical")
            elif len(run) > 1:
                operand = fill_template("({})", operand, kind="logical")
        connective = fragment.code[:1]  # && becomes &, and || becomes |
        translated += [operand, Fragment(connective, connective)]
        run = []
    logical = any(operand.kind == "logical" for operand in translated)
    return join_fragments(translated, kind="logical" if logical else "value")


def _translate_negation(fragments: list[Fragment]) -> Fragment:
    """Translate `!`, which applies to all that follows it."""
    negations = [index for index, fragment in enumerate(fragments) if fragment.operator == "!"]
    for index in reversed(negations):
        operand = _translate_comparison(fragments[index + 1 :])
        is_one_fragment = len(fragments[index + 1 :]) == 1
        negation = "~{}" if is_one_fragment else "~({})"
        template = negation if operand.kind == "logical" else "({} == 0)"
        fragments = [*fragments[:index], fill_template(template, operand, kind="logical")]
    return _translate_comparison(fragments)


def _translate_comparison(fragments: list[Fragment]) -> Fragment:
    """Translate a comparison or arithmetic that has no logical operators."""
    for operators in ((":",), tuple(_INFIX)):
        fragments = _translate_infix(fragments, operators)
    if len(fragments) > 1:  # Python's lists are joined and repeated by + and *
        fragments = [
            fill_template("np.array({})", p) if p.kind == "vector" else p for p in fragments
        ]
    has_comparison = any(fragment.operator in COMPARISONS for fragment in fragments)
    return join_fragments(fragments, kind="logical" if has_comparison else "value")


def _translate_infix(fragments: list[Fragment], operators: tuple[str, ...]) -> list[Fragment]:
    """Translate operators that bind tighter than a product, from left to right.

    `operators` are of one level of precedence. In the returned list, each of them and its two
    operands are replaced by one fragment.
    """
    fragments = list(fragments)
    index = 0
    while index < len(fragments):
        text = fragments[index].operator
        if text not in operators:
            index += 1
            continue
        start = _find_operand_edge(fragments, index, step=-1)
        end = _find_operand_edge(fragments, index, step=1)
        if not start < index < end:  # an operand is missing, which Python's compiler will report
            index += 1
            continue

        left = join_fragments(fragments[start:index])
        right = join_fragments(fragments[index + 1 : end + 1])
        if text == ":":
            result = _translate_range(left, right)
        elif text == "%in%":
            result = _translate_membership(left, right)
        else:
            result = fill_template(f"{{}} {_INFIX[text]} {{}}", left, right)
            if start and fragments[start - 1].operator in _PRODUCTS:
                result = fill_template("({})", result)  # R's a * b %% c is a * (b % c)
        fragments[start : end + 1] = [result]
        index = start + 1
    return fragments


def _find_operand_edge(fragments: list[Fragment], index: int, step: int) -> int:
    """Return the far end of an operator's left (step -1) or right (step 1) operand.

    The operand includes its powers and signs.
    """
    end = index
    while 0 <= index + step < len(fragments):
        index += step
        text = fragments[index].operator
        is_sign = text in ("+", "-", "~") and (not index or bool(fragments[index - 1].operator))
        if text and text != "**" and not is_sign:
            break
        end = index
    return end


def _translate_range(first: Fragment, last: Fragment) -> Fragment:
    """Translate R's `first:last`, which includes both ends."""
    if first.code.isdecimal() and last.code.isdecimal() and int(first.code) <= int(last.code):
        return fill_template(f"np.arange({int(first.code)}, {int(last.code) + 1})")
    return fill_template("seq({}, {})", first, last, python="_r_.seq({}, {})")


def _translate_membership(left: Fragment, right: Fragment) -> Fragment:
    """Translate `left %in% right`. The patsy code uses isin() where that does the same."""
    if "np.nan" in right.code:  # numpy and pandas do not match every kind of missing value
        template = "({} %in% {})"
    elif left.kind == "column" and right.kind == "vector" and "[[" not in right.code:
        return fill_template("{}.isin({})", left, right, kind="logical")
    else:
        template = "np.isin({}, {})"
    return fill_template(template, left, right, python="_r_.is_in({}, {})", kind="logical")
