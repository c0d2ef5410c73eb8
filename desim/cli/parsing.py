"""Parse the command line's values, ranges, statistics and formulas."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name

if TYPE_CHECKING:
    from desim.core.estimation.statistics import Constraint, Statistic
    from desim.optimize.problem.expressions import Quantity
    from desim.optimize.space.variables import Variable

_FUNCTIONS = {"min": min, "max": max, "abs": abs, "sqrt": math.sqrt}
# A statistic written as a call. The output's name may hold one pair of brackets.
_CALL = re.compile(r"\b(?:mean|var|P|q\d*\.?\d+)\((?:[^()]|\([^()]*\))+\)")
_ARITHMETIC = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.Call, ast.IfExp),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop),
    *(ast.Compare, ast.cmpop, ast.BoolOp, ast.boolop),
)


def value(text: str) -> Any:
    """A Python literal, true or false in any case, or else the text itself."""
    text = text.strip()
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        words = {"true": True, "false": False, "inf": math.inf}
        return words.get(text.lower(), text)


def settings(texts: Iterable[str] | None) -> dict[str, Any]:
    """Read each ``name=value``.

    >>> settings(["doctors=3", "rule=fifo", "means=[2, 3.5]"])
    {'doctors': 3, 'rule': 'fifo', 'means': [2, 3.5]}
    """
    return {name: value(text) for name, text in _pairs(texts, "--set doctors=3")}


def variables(texts: Iterable[str]) -> dict[str, Variable]:
    """Read each ``name=low:high`` or ``name=a,b,c``. Two whole ends make it whole."""
    from desim import Choice, Integer, Real

    found: dict[str, Variable] = {}
    for name, text in _pairs(texts, "--vary doctors=1:8"):
        ends = [value(end) for end in re.split(r":|\.\.", text)]
        if len(ends) == 2 and all(type(end) in (int, float) for end in ends):
            whole = all(type(end) is int for end in ends)
            found[name] = Integer(*ends) if whole else Real(*ends)
        elif "," in text:
            listed = value(f"[{text}]")
            options = (
                listed if isinstance(listed, list) else map(value, text.split(","))
            )
            found[name] = Choice(list(options))
        else:
            raise ValueError(
                f"cannot read the range {text!r} of {name}; write 1:8, 0.5:2.0 or a,b,c"
            )
    return found


def statistic(text: str) -> Statistic:
    """Read an output's name, ``q0.9(name)``, ``var(name)`` or ``P(name < 25)``.

    >>> print(statistic("P(stay<25)"), statistic("q0.9(time(trauma))"), sep="; ")
    P(stay < 25); 0.9 quantile of time(trauma)
    """
    from desim import Mean, Probability, Quantile, Variance

    text = text.strip()
    if found := re.fullmatch(r"q(\d*\.?\d+)\((.+)\)", text):
        return Quantile(found[2].strip(), float(found[1]))
    if found := re.fullmatch(r"(mean|var)\((.+)\)", text):
        return (Mean if found[1] == "mean" else Variance)(found[2].strip())
    if found := re.fullmatch(r"P\((.+?)([<>])(.+)\)", text):
        if found[3].startswith("="):
            raise ValueError(f"{text}: a probability takes a strict < or >")
        side = "below" if found[2] == "<" else "above"
        return Probability(found[1].strip(), **{side: _number(found[3], text)})
    return Mean(text)


def quantity(text: str) -> Quantity:
    """Read a statistic, or arithmetic on statistics that are each written as a call.

    A bare name is never arithmetic, since an output may be called ``cost/day``.

    >>> quantity("mean(cost/day) / (1 - P(late>0))")
    mean of cost/day / (1 - P(late > 0))
    """
    calls = _CALL.findall(text)
    rest = _CALL.sub("", text).strip()
    if not (calls and rest and re.fullmatch(r"[-+*/()\d.e\s]+", rest)):
        return statistic(text)
    names = {call: f"statistic_{i}" for i, call in enumerate(calls)}
    values = {name: statistic(call) for call, name in names.items()}
    try:
        return formula(_CALL.sub(lambda call: names[call[0]], text), values, {})(values)
    except (ValueError, TypeError):
        raise ValueError(
            f"cannot read {text!r}; combine statistics and numbers with + - * /, "
            "like 'mean(cost) / mean(made)'"
        ) from None


def constraint(text: str) -> Constraint:
    """Read ``statistic <= number`` or ``statistic >= number``."""
    found = re.fullmatch(r"(.+)([<>]=)([^()<>]+)", text)
    if not found:
        raise ValueError(
            f"cannot read the constraint {text!r}; write 'stay <= 30' or "
            "'P(stay < 25) >= 0.9', in quotes"
        )
    left, bound = quantity(found[1]), _number(found[3], text)
    return left <= bound if found[2] == "<=" else left >= bound


def formula(
    text: str, names: Collection[str], fixed: Mapping[str, Any]
) -> Callable[[Mapping[str, Any]], Any]:
    """Read arithmetic on the variables ``names`` and the ``fixed`` parameters.

    >>> formula("4 * g.doctors + rent", ["g.doctors"], {"rent": 1})({"g.doctors": 2})
    9
    """
    known = [*names, *fixed]

    class Flatten(ast.NodeTransformer):
        def visit_Attribute(self, node: ast.Attribute) -> ast.Name:
            return ast.copy_location(ast.Name(ast.unparse(node), ast.Load()), node)

    try:
        tree = Flatten().visit(ast.parse(text.strip(), mode="eval"))
    except (SyntaxError, RecursionError):
        tree = ast.Pass()
    for node in ast.walk(tree):
        if not isinstance(node, _ARITHMETIC):
            raise ValueError(f"cannot read {text!r}; write arithmetic, like 4*doctors")
        if isinstance(node, ast.Name) and node.id not in (*known, *_FUNCTIONS):
            raise unknown_name("variable", node.id, known)
    code = compile(tree, "<formula>", "eval")

    def evaluate(params: Mapping[str, Any]) -> Any:
        try:
            return eval(code, {"__builtins__": _FUNCTIONS}, {**fixed, **params})
        except ArithmeticError as error:
            raise ValueError(f"{text!r} fails at {dict(params)}: {error}") from None

    return evaluate


def _pairs(texts: Iterable[str] | None, example: str) -> Iterator[tuple[str, str]]:
    seen = set()
    for text in texts or ():
        name, equals, rest = (part.strip() for part in text.partition("="))
        if not (name and equals and rest):
            raise ValueError(f"cannot read {text!r}; write it like {example}")
        if name in seen:
            raise ValueError(f"{name!r} is given twice")
        seen.add(name)
        yield name, rest


def _number(text: str, within: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text.strip()!r} in {within!r} is not a number") from None
