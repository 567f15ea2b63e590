import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "twostage_stan"
LAYERS = [
    *("inputs", "model", "cases", "toolchain", "codegen", "stage_one", "stage_two"),
    *("fitting", "results", "prediction", "report", "workflow", "cli"),
]


def imported_layers(file):
    modules = [
        node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)
    ]
    return {name.split(".")[1] for name in modules if name.startswith("twostage_stan.")} & set(LAYERS)


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        allowed = {"model", "stage_two"} if layer == "stage_two" else set(LAYERS[: rank + 1])
        for file in (PACKAGE / layer).rglob("*.py"):
            assert imported_layers(file) <= allowed, file
