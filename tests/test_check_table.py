"""The table of checks agrees with the code that emits them and with the manual."""

import ast
import re
from importlib import import_module
from inspect import signature
from pathlib import Path

import bipartite_spark
from bipartite_spark.checks import CHECKS, TABLE, Check, check_title

PACKAGE = Path(bipartite_spark.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def names_emitted_by(node):
    if isinstance(node, ast.Dict):
        fields = {key.value: value for key, value in zip(node.keys, node.values, strict=True) if is_text(key)}
        if is_text(fields.get("check")):
            yield fields["check"].value
    if not isinstance(node, ast.Call) or not node.args:
        return
    called = node.func.attr if isinstance(node.func, ast.Attribute) else getattr(node.func, "id", "")
    first = node.args[0]
    if is_text(first) and len(node.args) >= 3 and called in ("check", "judged", "check_row", "_count"):
        yield first.value
    # The Amazon recipe builds three names, and `timing_checks` collects pairs of a name and a message.
    elif called == "_share" and len(node.args) == 3 and is_text(node.args[1]):
        yield f"edges_without_{node.args[1].value}"
    elif ast.unparse(node.func) == "found.append" and isinstance(first, ast.Tuple) and is_text(first.elts[0]):
        yield first.elts[0].value


def test_the_table_has_one_row_for_each_check_that_the_code_emits():
    files = [path for folder in ("stages", "stats") for path in (PACKAGE / folder).rglob("*.py")]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    emitted = {name for node in nodes for name in names_emitted_by(node)}
    assert sorted(row.name for row in TABLE if isinstance(row, Check)) == sorted(emitted)


def test_the_manual_lists_the_checks_of_the_table():
    tables = re.findall(r"^\| check \|.*\n((?:\|.*\n)+)", (DOCS / "checks.md").read_text("utf-8"), re.MULTILINE)
    first_cells = [line.split("|")[1] for table in tables for line in table.splitlines()]
    assert set(re.findall(r"`(\w+)`", " ".join(first_cells))) == set(CHECKS)


def test_every_computation_takes_what_its_row_says():
    for computation in (row.computation for row in TABLE if row.computation):
        module, name = computation.function.split(":")
        function = getattr(import_module(f"bipartite_spark.stats.checks.{module}"), name)
        assert tuple(signature(function).parameters) == computation.takes
        assert not (computation.in_check_command and {"options", "models"} & set(computation.takes))


def test_a_check_without_a_title_goes_by_its_name():
    assert check_title("overlap") == "The weights rest on few units"
    assert check_title("as_of") == "As of"
    assert check_title("from_another_version") == "From another version"
