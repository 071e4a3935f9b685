"""Fail if a power of the machine epsilon stands outside core/precision.py, which names them."""

import ast
from collections.abc import Iterator
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "jaxopt_lab"
NAMES = {"eps", "_eps", "ulp"}
ROOTS = {"sqrt", "rsqrt", "cbrt", "pow", "power", "square"}


def name_of(node: ast.AST) -> str | None:
    node = node.func if isinstance(node, ast.Call) else node
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", None)


def is_epsilon(node: ast.AST) -> bool:
    is_level = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("precision.")
    return is_level or name_of(node) in NAMES


def powers(path: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            base = node.left
        elif isinstance(node, ast.Call) and name_of(node) in ROOTS and node.args:
            base = node.args[0]
        else:
            continue
        if is_epsilon(base):
            yield f"{path}:{node.lineno}: name {ast.unparse(node)} in core/precision.py"


files = sorted(set(SOURCE.rglob("*.py")) - {SOURCE / "core" / "precision.py"})
raise SystemExit("\n".join(line for path in files for line in powers(path)) or 0)
