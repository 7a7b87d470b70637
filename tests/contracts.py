"""A contract for import-linter, whose own ones cannot tell `jax.extend` from the rest of JAX."""

import re
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output


class Confined(Contract):
    """No module of jebm outside `package` has a line that matches `pattern`."""

    package = fields.StringField()
    pattern = fields.StringField()

    def check(self, graph, verbose):
        allowed = Path(*self.package.split("."))
        found = [
            f"{file}:{number}: {line.strip()}"
            for file in sorted(Path("jebm").rglob("*.py"))
            if allowed not in file.parents
            for number, line in enumerate(file.read_text("utf-8").splitlines(), 1)
            if re.search(self.pattern, line)
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line)
