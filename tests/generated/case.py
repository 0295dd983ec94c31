"""A spec with the files that it reads, and its text."""

import copy
import datetime
import json
import re
from dataclasses import dataclass, field


@dataclass
class Case:
    """The tables of a spec, and the text of each of its files by name."""

    spec: dict
    files: dict[str, str] = field(default_factory=dict)

    def copy(self):
        return copy.deepcopy(self)

    def toml(self):
        """Return the spec as TOML, with a section for each table."""
        lines = []
        for table, entries in self.spec.items():
            if entries:
                lines += [f"[{table}]", *(_pair(key, value) for key, value in entries.items()), ""]
        return "\n".join(lines)

    def write(self, folder):
        """Write the spec and its files into `folder`, and return the spec's path."""
        for name, text in {**self.files, "spec.toml": self.toml()}.items():
            (folder / name).write_text(text, encoding="utf-8")
        return folder / "spec.toml"

    def __str__(self):
        blocks = [f"```toml\n{self.toml()}```"]
        blocks += [f"```csv\n# {name}\n{text}```" for name, text in self.files.items()]
        return "\n".join(blocks)


def _pair(key, value):
    bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
    return f"{key if bare else json.dumps(key)} = {_value(value)}"


def _value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, entry) for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value)
