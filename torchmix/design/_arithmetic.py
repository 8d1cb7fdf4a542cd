"""The operations that a formula may use.

formulaic evaluates a formula's terms as Python. Every term is therefore checked against a short
list of operations first, so that a formula in a saved model cannot run code.
"""

from __future__ import annotations

import ast

import numpy as np

from .._core.errors import TorchmixError

_NUMPY = [
    "sin",
    "cos",
    "tan",
    "arctan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sqrt",
    "square",
    "abs",
    "sign",
    "floor",
    "ceil",
    "minimum",
    "maximum",
    "clip",
    "where",
    "power",
]
_TRANSFORMS = ["I", "C", "poly", "bs", "cr", "cc", "center", "scale"]
CONTEXT = {"pi": np.pi, **{name: getattr(np, name) for name in _NUMPY}}
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple),
    *(ast.Load, ast.keyword, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.unaryop, ast.cmpop),
)


def checked_names(node: ast.AST, formula: str) -> list[str]:
    """The columns that an expression reads. Anything but arithmetic is refused."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        allowed = not node.id.startswith("__")
        if allowed:
            return [] if node.id == "pi" else [node.id]
    elif isinstance(node, ast.Attribute):
        allowed = ast.unparse(node) == "np.pi"
        children = []
    elif isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        allowed = name.removeprefix("np.") in _NUMPY or name in _TRANSFORMS
        sizes = [n.value for n in ast.walk(node) if isinstance(n, ast.Constant)]
        if name in ("poly", "bs", "cr", "cc"):
            allowed = not any(isinstance(n, int) and n > 10_000 for n in sizes)
        children = [*node.args, *node.keywords]
    elif isinstance(node, ast.BinOp):
        allowed = isinstance(node.op, _SYNTAX) and _bounded(node)
    else:
        allowed = isinstance(node, _SYNTAX)
    if not allowed:
        raise TorchmixError(
            f"The formula {formula!r} uses {ast.unparse(node)!r}. Formulas may use columns, "
            f"arithmetic, comparisons and: {', '.join([*_TRANSFORMS, *_NUMPY])}. "
            "Compute anything else as a column of the data."
        )
    return [name for child in children for name in checked_names(child, formula)]


def _bounded(node: ast.BinOp) -> bool:
    """Refuse arithmetic that Python could do without limit: 9**9**9, or 'a' * 10**9."""
    for side in (node.left, node.right):
        if isinstance(side, (ast.List, ast.Tuple)):
            return False
        if isinstance(side, ast.Constant) and not isinstance(side.value, (int, float)):
            return False
    if not isinstance(node.op, ast.Pow):
        return True
    below = [n for side in (node.left, node.right) for n in ast.walk(side)]
    constant = not any(isinstance(n, ast.Name) and n.id != "pi" for n in below)
    return not constant or all(isinstance(side, ast.Constant) for side in (node.left, node.right))
