"""Put the notebooks into the wheel and the sdist without their stored outputs.

The outputs would be most of the package, and `ddr reproduce` makes them again. Only a clone's
tests compare with them.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

DESTINATION = {"sdist": "notebooks", "wheel": "ddrlib/_shipped/notebooks"}


def without_outputs(notebook: str) -> str:
    """Return a notebook's text as it is before its first run."""
    content = json.loads(notebook)
    for cell in content["cells"]:
        if cell["cell_type"] == "code":
            cell["outputs"], cell["execution_count"] = [], None
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


class NotebooksHook(BuildHookInterface):
    """Add cleared copies of the notebooks, whose originals pyproject.toml leaves out."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Write the copies to a scratch folder, and name them for the build."""
        self._scratch = tempfile.TemporaryDirectory(prefix="ddr-build-")
        if version == "editable":  # it uses the clone's own notebooks
            return
        for notebook in sorted(Path(self.root, "notebooks").glob("*.ipynb")):
            copy = Path(self._scratch.name, notebook.name)
            copy.write_bytes(without_outputs(notebook.read_text("utf-8")).encode("utf-8"))
            destination = f"{DESTINATION[self.target_name]}/{notebook.name}"
            build_data["force_include"][str(copy)] = destination

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove the scratch folder."""
        self._scratch.cleanup()
