"""TOML that is too deep is refused before it is parsed, and no honest file is."""

import tomllib

import pytest

from dadp_io.errors import InputError
from dadp_io.host.files import read_toml

DOTS = "a." * 20_000 + "a"
DEEP = {
    "key": f"{DOTS} = 1",
    "key without a value": DOTS,
    "spaced": "a \t. " * 20_000 + "a = 1",
    "quoted": "\"=\".'#'." * 10_000 + "a = 1",
    "table": f"[{DOTS}]",
    "list of tables": f"[[{DOTS}]]",
    "inline": f"x = {{ {DOTS} = 1 }}",
    "after a long string": f'x = {{ s = """a"""", {DOTS} = 1 }}',
    "after a backslash": f"x = {{ s = '\\', t = \"\\\\\", {DOTS} = 1 }}",
    "lists": "x = " + "[" * 20_000,
    "tables": "x = " + "{a = " * 400 + "1" + "}" * 400,
}


@pytest.mark.parametrize("kind", DEEP)
def test_it_is_refused_without_being_parsed(kind, tmp_path, monkeypatch):
    monkeypatch.delattr(tomllib, "loads")
    (path := tmp_path / "deep.toml").write_text(f"s = '''\n'''\n{DEEP[kind]}\n")
    with pytest.raises(InputError, match=r"deep\.toml.*line 3 .* over 16"):
        read_toml(path)


def test_dots_and_brackets_in_values_and_comments_do_not_count(tmp_path):
    noise = "a." * 99 + "[{" * 99
    text = (
        f"# it's {noise}\n"
        f'a = "\\"{noise}"\n'
        f"b = '{noise}\\'\n"
        f'c = """\n""{noise}\\"""\\\n{noise}"""""\n'
        f"d = '''\n''{noise}'''\n"
        f'"{noise}" = [{"[1.5, 2.5e-3]," * 99} 07:32:00.5]\n'
        f"{'k.' * 15}k = {'[' * 16}{']' * 16}\n"
    )
    (path := tmp_path / "honest.toml").write_text(text)
    assert read_toml(path) == tomllib.loads(text)
