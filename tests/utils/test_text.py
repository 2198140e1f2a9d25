import json
import random

import pytest
import yaml

from zoo import ZooError
from zoo.utils.settings import Settings
from zoo.utils.text import (
    MAX_DEPTH,
    dump_yaml,
    parse_json,
    parse_xml,
    parse_yaml,
    read_csv_rows,
    read_text,
    read_xml,
    read_yaml,
)


@pytest.mark.parametrize(("name", "encoding"), [("forêt", "cp1252"), ("лес", "cp1251"), ("森林", "gbk")])
def test_a_legacy_code_page_is_refused_and_not_guessed(tmp_path, name, encoding):
    (tmp_path / "classes.txt").write_text(f"roof\n{name}\n", encoding)
    with pytest.raises(ZooError, match=r"classes\.txt: line 2 .* UTF-8"):
        read_text(tmp_path / "classes.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_is_read_as_meant(tmp_path, encoding, newline):
    path = tmp_path / "a.yaml"
    path.write_bytes(
        newline.join(["lr: 1e-3", "classes: [no, forêt, 007, 2_12, 2024-05-01]", "flag: true"]).encode(encoding)
    )
    assert read_yaml(path) == {"lr": 0.001, "classes": ["no", "forêt", "007", "2_12", "2024-05-01"], "flag": True}


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"a: 1\na: 2", "line 2.*twice"), (b"a: [", "not valid YAML"), (b"", "no settings"), (b"a: for\xeat", "UTF-8")],
)
def test_broken_yaml_names_file_and_cause(tmp_path, content, message):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(ZooError, match=f"a.yaml.*{message}"):
        read_yaml(tmp_path / "a.yaml")


def test_any_text_survives_a_round_trip_here_and_in_pyyaml():
    draw = random.Random(0)
    words = ["no", "null", "1e3", "1_0", "09", "2026-01-01", "1:30"]
    words += ["".join(draw.choices("01e.-+_:# no", k=draw.randint(1, 5))) for _ in range(500)]
    assert parse_yaml(dump_yaml(words), "") == yaml.safe_load(dump_yaml(words)) == words


def doubling(template):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {template.replace('@', f'*a{n}')}\n" for n in range(200))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (doubling("[@, @]"), "aliases that stand for over"),
        (doubling("{<<: [@, @]}"), "aliases that stand for over"),
        (f"a: &a {'x' * 20_000}\nb: [{'*a, ' * 60}]", "aliases that stand for over"),
        (doubling("[@]"), "nested more than"),
        ("a: &a [*a]", "inside its own anchor"),
        ("a: " + "9" * 5000, "not valid YAML"),
        ("a: [" + "1, " * 250_000 + "}", "over 250,000 values"),
        ("a: " + "x" * 16_000_000, "16,000,000 characters"),
    ],
    ids=["lists", "merges", "long text", "chain", "loop", "long number", "many values", "long file"],
)
def test_yaml_that_would_explode_is_refused(text, message):
    with pytest.raises(ZooError, match=f"a.yaml: .*{message}"):
        parse_yaml(text, "a.yaml")


def test_ordinary_anchors_work():
    assert parse_yaml("a: &a {x: [1]}\nb: *a\nc: {<<: *a, y: 2}", "") == {
        "a": {"x": [1]},
        "b": {"x": [1]},
        "c": {"x": [1], "y": 2},
    }


@pytest.mark.parametrize(
    ("parse", "start", "end"), [(parse_yaml, "[", "]"), (parse_json, "[", "]"), (parse_xml, b"<a>", b"</a>")]
)
def test_nesting_has_one_limit(parse, start, end):
    assert len(parse(start * MAX_DEPTH + end * MAX_DEPTH, "")) == 1
    for depth in (MAX_DEPTH + 1, 20_000):
        with pytest.raises(ZooError, match="file: is nested more than"):
            parse(start * depth + end * depth, "file")


def test_brackets_in_json_strings_are_no_nesting():
    content = ["\\", '"' + "[" * 100, {"{" * 100: '\\"'}]
    assert parse_json(json.dumps(content), "") == content


def test_xml_entities_are_refused():
    with pytest.raises(ZooError, match="declares entities"):
        parse_xml(b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "a.xml")


@pytest.mark.parametrize(
    ("encoding", "name"), [("ISO-8859-1", "forêt"), ("windows-1251", "лес"), ("UTF-16", "森林"), ("GBK", "森林")]
)
def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path, encoding, name):
    (tmp_path / "a.xml").write_bytes(f'<?xml version="1.0" encoding="{encoding}"?><a>{name}</a>'.encode(encoding))
    assert read_xml(tmp_path / "a.xml").text == name


def test_xml_that_an_editor_saved_as_utf_16_keeps_its_old_declaration():
    assert parse_xml('<?xml version="1.0" encoding="utf-8"?><a>森林</a>'.encode("utf-16"), "a.xml").text == "森林"


def test_xml_in_an_undeclared_code_page_is_refused():
    with pytest.raises(ZooError, match=r"a\.xml: .*UTF-8"):
        parse_xml("<a>森林</a>".encode("gb2312"), "a.xml")


def test_a_bare_colour_is_a_value_and_a_comment_stays_one():
    text = "a: #D7301F\r\nb: [#000000, #ffffff]\nc:\n- #123456 # dark\nd: 1 #abcdef\ne: 'x: #abcdef'\nf: #abcdef too\n"
    assert parse_yaml(text, "") == {
        "a": "#D7301F",
        "b": ["#000000", "#ffffff"],
        "c": ["#123456"],
        "d": 1,
        "e": "x: #abcdef",
        "f": None,
    }


def test_an_empty_key_is_left_out_unless_none_is_a_value():
    class Example(Settings):
        credit: str = "nobody"
        most: int | None = 5

    example = Example.parse(parse_yaml("credit:\nmost:", ""), "")
    assert (example.credit, example.most, example.model_fields_set) == ("nobody", None, {"most"})


@pytest.mark.parametrize("delimiter", ",;\t")
def test_rows_with_any_delimiter(tmp_path, delimiter):
    (tmp_path / "a.csv").write_bytes('a| b\r\n\r\n|\r\n"1,5"|é\r\n'.replace("|", delimiter).encode("utf-16"))
    assert read_csv_rows(tmp_path / "a.csv") == {1: ["a", "b"], 4: ["1,5", "é"]}


def test_the_delimiter_is_found_under_a_title_and_among_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("My boxes\nx;y\n1,5;2,5\n3,5;4,5\nend")
    assert read_csv_rows(tmp_path / "a.csv")[3] == ["1,5", "2,5"]


def test_a_comment_is_no_row_and_a_spreadsheets_error_is_one(tmp_path):
    (tmp_path / "a.csv").write_text("# made today\n#N/A,roof\n#DIV/0!,pool")
    assert read_csv_rows(tmp_path / "a.csv") == {2: ["#N/A", "roof"], 3: ["#DIV/0!", "pool"]}
