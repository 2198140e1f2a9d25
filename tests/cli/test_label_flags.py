import pytest

from zoo.cli import main


@pytest.mark.parametrize(
    "command", ["inspect data", "fit finetune --data d -o r", "masks --data d -o r", "evaluate --data d"]
)
@pytest.mark.parametrize(("text", "width"), [("6", 6), ("road=6, foot path=1.5", {"road": 6, "foot path": 1.5})])
def test_each_command_takes_line_widths(command, text, width, monkeypatch):
    seen = []
    monkeypatch.setattr(f"zoo.cli.{command.split()[0]}.run", seen.append)
    assert main([*command.split(), "--line-width", text]) == 0
    assert (seen[0].line_width, seen[0].overrides) == (width, {})
