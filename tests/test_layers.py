import re
from pathlib import Path

LAYERS = ["process", "runs", "observers", "nlp", "horizon", "report", "workflows", "cli"]
PACKAGE = Path(__file__).parent.parent / "fho"


def test_imports_point_to_earlier_layers_only():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for k, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            imported = set(
                re.findall(r"^\s*(?:from|import) fho\.(\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
            )
            assert not imported & set(LAYERS[k + 1 :]), path
