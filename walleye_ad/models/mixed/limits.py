"""Bounds on the work that a formula can ask for, since it may come from anyone's file."""

import ast
import math
import operator
from collections.abc import Callable, Container

LONGEST = 20_000  # characters
MOST_TERMS = 20_000
HIGHEST_ORDER = 10  # of an interaction
BASES = ("poly", "bs", "cr", "cc")
_MOST_DEGREES = 100  # of such a basis

_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    **dict.fromkeys((ast.BitAnd, ast.BitOr, ast.BitXor), lambda one, other: abs(one) + abs(other)),
}


def _value(node: ast.AST) -> float:
    """Of arithmetic on numbers alone, or a bound on it, in floating point. NaN where it involves anything else."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Compare(left=left, comparators=others):
            return 1.0 + 0 * sum(map(_value, (left, *others)))
        case ast.UnaryOp(op=op, operand=operand):
            value = _value(operand)
            return value if isinstance(op, ast.UAdd) else -value - isinstance(op, ast.Invert) + isinstance(op, ast.Not)
        case ast.Call(func=ast.Name(id="I" | "abs" as name), args=args, keywords=keywords):
            values = [_value(each) for each in (*args, *(keyword.value for keyword in keywords))] or [math.nan]
            return abs(values[0]) if name == "abs" else values[0]
        case ast.BinOp(left=left, op=op, right=right):
            one, other = _value(left), _value(right)
            found = math.nan if math.isnan(one + other) else _OPERATORS[type(op)](one, other)
            if math.isinf(found):
                raise OverflowError
            return found
    return math.nan


def unbounded(tree: ast.AST) -> str:
    """Why an expression could take any time or memory to work out, or ""."""
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BinOp) and type(node.op) not in _OPERATORS for node in nodes):
        return "has more than arithmetic and functions."
    try:
        values = {node: _value(node) for node in nodes}
    except (ArithmeticError, ValueError, RecursionError):
        return "has a number that is too large, or undefined."
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in BASES:
            sizes = [*node.args[1:4], *(each.value for each in node.keywords if each.arg in ("df", "degree", None))]
            if not all(
                isinstance(each, ast.List | ast.Constant) or values[each] <= _MOST_DEGREES for each in sizes
            ) or any(values[each] > _MOST_DEGREES for each in sizes):
                return f"needs a degree or df that is a plain number, up to {_MOST_DEGREES}."
    return "does arithmetic on text or a list." if repeats_text(tree, ()) else ""


def repeats_text(tree: ast.AST, texts: Container[str]) -> bool:
    """Whether text or a list is multiplied or formatted. `texts` are the variables that hold text."""

    def is_text(node: ast.AST) -> bool:
        match node:
            case ast.Name(id=name):
                return name in texts
            case ast.Call(func=ast.Name(id="I" | "C" | "factor"), args=args, keywords=keywords):
                return any(map(is_text, (*args, *(keyword.value for keyword in keywords))))
            case ast.BinOp(left=left, right=right):
                return is_text(left) or is_text(right)
        return isinstance(node, ast.List) or (isinstance(node, ast.Constant) and isinstance(node.value, str | bytes))

    steps = (node for node in ast.walk(tree) if isinstance(node, ast.BinOp))
    return any(not isinstance(node.op, ast.Add) and is_text(node) for node in steps)
