from pathlib import Path

import pytest

from bipartite_spark.errors import InputError
from bipartite_spark.settings.loading import load_settings
from bipartite_spark.settings.yaml_text import parse_yaml

TEXT = """\
name: 2026-01-01  # café
output: out
edges: &graph
  source: data/visits.csv
  outcome_unit: 007
  diversion_unit: 1.10
realized_edges:
  <<: *graph
  source: {path: "s3a://bucket/later.csv", options: {sep: "\t"}}
assignment:
  source: arms.csv
  diversion_unit: seller
  treatment: on
  control: no
  probability: {no: 0.5, 1: 5e-1}
outcomes: {source: ../buyers.csv, outcome_unit: buyer, metrics: [12:30, spend €]}
"""
DOUBLING = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


def load(tmp_path, content, *overrides):
    path = tmp_path / "conf.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(path, overrides)


def test_text_keeps_its_spelling(tmp_path):
    settings = load(tmp_path, TEXT)
    assert (settings.name, settings.edges.outcome_unit, settings.edges.diversion_unit) == ("2026-01-01", "007", "1.10")
    assert (settings.assignment.treatment, settings.assignment.control) == ("on", "no")
    assert settings.assignment.probability == {"no": 0.5, "1": 0.5}
    assert settings.outcomes.metrics == ("12:30", "spend €")
    assert settings.realized_edges.source.options == {"sep": "\t"}


def test_paths_are_relative_to_where_they_are_written(tmp_path):
    settings = load(tmp_path, TEXT, "assignment.source=new.csv", "edges.source.format=csv")
    assert settings.output == str(tmp_path / "out")
    assert settings.edges.source.path == str(tmp_path / "data" / "visits.csv")
    assert settings.outcomes.source.path == str(tmp_path.parent / "buyers.csv")
    assert settings.assignment.source.path == str(Path.cwd() / "new.csv")
    assert settings.realized_edges.source.path == "s3a://bucket/later.csv"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n  ", "\n\t").replace(": ", ":\t"),
        TEXT.replace("\n  ", "\n\xa0\xa0"),
        f"---\n{TEXT}...\n",
    ],
    ids=["bom", "utf-16", "utf-16-be", "utf-32", "cp1252", "crlf", "tabs", "no-break spaces", "markers"],
)
def test_however_it_is_saved_a_file_means_the_same(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(TEXT + "name: again\n", "line 17: `name` is set twice", id="duplicate"),
        pytest.param(TEXT.replace("\n  control", "\n\tcontrol"), "both tabs and spaces", id="mixed indentation"),
        pytest.param("name: [a\noutput: b\n", "line 2: is not valid YAML", id="syntax"),
        pytest.param("name: !!python/name:os.getcwd\n", "has a YAML tag", id="tag"),
        pytest.param("edges: &a {source: *a}\n", "alias to nothing above it", id="cycle"),
        pytest.param(f"{TEXT}---\n{TEXT}", "several YAML documents", id="documents"),
        pytest.param("# nothing\n", "is empty", id="empty"),
        pytest.param("buyer,seller\n1,2\n", "is not a map of settings", id="data"),
        pytest.param(b"PK\x03\x04\x00", "not text", id="binary"),
        pytest.param("#" * (1 << 20) + "\n", "limit of 1,048,576 bytes", id="size"),
        pytest.param("a: " + "[" * 100_000, "limit of 20 levels of nesting", id="nesting"),
        pytest.param(f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 15}*a{']' * 15}", "20 levels", id="nesting by alias"),
        pytest.param(DOUBLING, "limit of 100,000 values", id="multiplying aliases"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_a_comment_in_another_code_page_does_no_harm(tmp_path):
    plain = TEXT.replace("é", "e").replace("€", "")
    assert load(tmp_path, f"# 売上のテスト設定です\n{plain}".encode("cp932")) == load(tmp_path, plain)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (
            "{null: ~, a: 'null', b: !!str null, c: , d: <<}",
            {"null": None, "a": "null", "b": "null", "c": None, "d": "<<"},
        ),
        ("[&a 1, *a, &a 2, *a]", ["1", "1", "2", "2"]),
        ("{<<: [{a: 1}, {a: 2, b: 2}], <<: {b: 3, c: 3}, c: 4}", {"a": "1", "b": "2", "c": "4"}),
    ],
    ids=["nulls", "an anchor used again", "merges"],
)
def test_the_corners_of_yaml(text, value):
    assert parse_yaml(text, "--set") == value


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: cannot be read"):
        load_settings(tmp_path / "absent.yaml")


def test_the_pet_supplies_example_loads():
    assert load_settings(Path(__file__).parents[2] / "conf" / "pet_supplies.yaml").amazon.category == "Pet Supplies"
