"""docs/settings.md against the classes that read the settings."""

import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import yaml

from bipartite_spark.settings import Settings
from bipartite_spark.settings.inputs import Section, Source, SourceBlock

PAGE = Path(__file__).parents[2] / "docs/settings.md"
ROWS = re.findall(r"^\| `(\S+)` \|(.*?)\|(.*)\|$", PAGE.read_text(encoding="utf-8"), re.MULTILINE)


def parts(kind, path=""):
    """Each type within a type, with `.NAME` in its path for each map on the way."""
    yield kind, path
    if get_origin(kind) is not Literal:
        for inner in get_args(kind):
            yield from parts(inner, path + ".NAME" * (get_origin(kind) is dict))


def fields(section, prefix=""):
    """Each field by its key in the page, which describes once what several blocks share."""
    found = {}
    for name, field in section.model_fields.items():
        key = (
            f"BLOCK.{name}"
            if issubclass(section, SourceBlock) and name in SourceBlock.model_fields
            else prefix + (field.alias or name)
        )
        found[key] = field
        for kind, path in parts(field.annotation):
            if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Section):
                found |= fields(kind, "SOURCE." if kind is Source else f"{key.removeprefix('realized_')}{path}.")
    return found


def test_every_setting_is_listed_once_and_nothing_else_is():
    assert sorted(key for key, _, _ in ROWS) == sorted(fields(Settings))


def test_the_defaults_are_the_real_ones():
    def real(field):
        default = field.default if field.default_factory is None and field.default != () else None
        return "required" if field.is_required() else list(default) if isinstance(default, tuple) else default

    listed = {key: yaml.safe_load(default.strip(" `")) for key, default, _ in ROWS}
    assert listed == {key: real(field) for key, field in fields(Settings).items()}


def test_every_choice_is_named():
    meanings = {key: meaning for key, _, meaning in ROWS}
    choices = [
        (key, choice)
        for key, field in fields(Settings).items()
        for kind, _ in parts(field.annotation)
        if get_origin(kind) is Literal and key != "headline"
        for choice in get_args(kind)
    ]
    assert ("estimators", "exact_dd") in choices
    assert [(key, choice) for key, choice in choices if f"`{choice}`" not in meanings[key]] == []
