import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "twostage_stan"
LAYERS = [
    *("inputs", "model", "cases", "toolchain", "codegen", "stage_one", "stage_two"),
    *("fitting", "results", "prediction", "report", "workflow", "cli"),
]


def imported_layers(file):
    modules = [
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    return {name.split(".")[1] for name in modules if name.startswith("twostage_stan.")} & set(LAYERS)


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        allowed = {"model", "stage_two"} if layer == "stage_two" else set(LAYERS[: rank + 1])
        for file in (PACKAGE / layer).rglob("*.py"):
            assert imported_layers(file) <= allowed, file


def test_the_shared_modules_import_no_layer():
    for file in PACKAGE.glob("[a-z]*.py"):
        assert not imported_layers(file), file
