"""What the package's root offers, and that its docstrings let a newcomer call it."""

import inspect
import re
import subprocess
import sys
import textwrap
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

import bipartite_spark as bp

NAMES = [name for name in bp.__all__ if name != "__version__"]


def members(kind):
    """The public methods and properties that a class defines itself."""
    kinds = property | cached_property | classmethod | staticmethod
    return {
        name: getattr(kind, name)
        for name, member in vars(kind).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
    }


def assert_says_how_to_call(function):
    text = inspect.getdoc(function) or ""
    signature = inspect.signature(function)
    for name in signature.parameters.keys() - {"self"}:
        assert re.search(rf"^Args:$.*^ +{name}:", text, re.M | re.S), f"{function.__qualname__} leaves out `{name}`"
    assert signature.return_annotation == "None" or "\nReturns:\n" in text, function.__qualname__


def assert_has_an_example(thing):
    example = re.search(r"^Example:\n +```python\n(.*?)```", inspect.getdoc(thing) or "", re.M | re.S)
    assert example, f"{thing.__qualname__} has no example in a ```python block"
    compile(textwrap.dedent(example[1]), thing.__qualname__, "exec")


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_arguments_returns_and_an_example(name):
    thing = getattr(bp, name)
    assert_has_an_example(thing)
    if inspect.isfunction(thing):
        assert_says_how_to_call(thing)
    elif thing is not bp.Settings:  # What is public of it is its keys, which docs/settings.md describes.
        for member_name, member in members(thing).items():
            assert member.__doc__, f"{name}.{member_name} has no docstring"
            if inspect.isroutine(member) and not isinstance(member, cached_property):
                assert_says_how_to_call(member)
                assert_has_an_example(member)


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: bipartite_spark\.(\w+)$", page, re.M)) == sorted(NAMES)


def test_the_types_that_public_functions_return_are_public():
    functions = [thing for name in NAMES if inspect.isfunction(thing := getattr(bp, name))]
    returned = [eval(function.__annotations__["return"], function.__globals__) for function in functions]
    kinds = {kind for annotation in returned for kind in get_args(annotation) or [annotation]}
    own = {kind.__name__ for kind in kinds if kind.__module__.startswith("bipartite_spark")}
    assert {"Result", "Demo"} <= own <= set(NAMES)


@pytest.mark.parametrize(
    ("module", "name"),
    [("simulate.demos", "write_demo"), ("simulate.reviews", "write_reviews"), ("simulate.studies", "run_study")],
)
def test_the_paths_in_the_released_notebooks_still_work(module, name):
    assert getattr(import_module(f"bipartite_spark.{module}"), name) is getattr(bp, name)


def test_the_import_and_the_jobs_entry_point_load_neither_numpy_nor_spark():
    code = """
import atexit, sys
atexit.register(lambda: print("loaded:", sorted({"numpy", "pyspark"} & set(sys.modules))))
import bipartite_spark
from bipartite_spark.cli import main
main(["--help"])
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "Usage:" in printed
    assert printed.endswith("loaded: []\n")
