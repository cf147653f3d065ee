"""The project as a whole: its packaging, layers, public names, notebooks and manual."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
import yaml

import ddrlib
from ddrlib import cli
from ddrlib.models.identify import FORMS
from ddrlib.reproduce.counts import headline
from ddrlib.reproduce.verdict import COMPUTED, read_rows, verdict
from ddrlib.workflow.estimate import METHODS
from tests.mutants.bugs import BUGS

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_conda_environment_is_in_step_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    listed = {entry.replace("python-build", "build") for entry in [*conda, *pip["pip"]]}
    wanted = {*PROJECT["dependencies"], *EXTRAS["lab"], *EXTRAS["test"]}
    assert listed == wanted | {"python=3.11", "pip", "-e .[book,dask,peers]"}


def test_every_requirement_is_pinned():
    def name(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    required = [*PROJECT["dependencies"], *(r for extra in EXTRAS.values() for r in extra)]
    assert set(map(name, required)) <= set(map(name, pins))


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_the_toolbox_loads_no_plotting_no_compiler_and_no_file_reader():
    files = {"ModelFile", "load_model", "read_table", "reconcile", "Reconciliation"}
    uses = "; ".join(f"ddrlib.{name}" for name in set(ddrlib.__all__) - files)
    loaded = modules_after(f"import ddrlib; {uses}")
    assert "ddrlib.estimators.nddr" in loaded
    assert not loaded & {"matplotlib", "control", "numba", "ddrlib.files", "openpyxl"}


def test_the_commands_help_needs_no_numerics_and_names_every_choice():
    assert not modules_after("import ddrlib.cli") & {"numpy", "pandas"}
    assert (tuple(METHODS), FORMS) == (cli.METHODS, cli.FORMS)


def test_editors_see_every_public_name():
    source = (ROOT / "ddrlib/__init__.py").read_text("utf-8")
    assert set(re.findall(r"import (\w+) as \1", source)) == set(ddrlib.__all__)


@pytest.mark.parametrize("name", ["ddrlib", "ddrlib.plants", "ddrlib.report"])
def test_every_public_name_is_in_the_manual(name):
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    assert [
        item for item in import_module(name).__all__ if not re.search(rf"[`.]{item}\b", manual)
    ] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_was_run_in_order_and_shows_no_warning(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1
    assert all(output.get("name") != "stderr" for cell in cells for output in cell.outputs)
    assert path.stat().st_size < 2_000_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_no_cell_is_exempt_from_the_comparison(path):
    assert not re.search(r"(?i)nbval[-_]|pytest_validate", path.read_text("utf-8"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_manuals_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})


def test_the_manuals_model_files_open(tmp_path):
    texts = blocks(ROOT / "docs/model-file.md", "toml")
    assert texts
    for text in texts:
        (tmp_path / "model.toml").write_text(text, "utf-8")
        assert ddrlib.load_model(tmp_path / "model.toml").sigma


def test_the_manuals_commands_parse_and_their_files_exist():
    script = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^ddr (.*)", script)]
    assert commands
    for words in commands:
        cli._parser().parse_args(words)
        assert all((ROOT / word).is_file() for word in words if word.startswith("data/"))


@pytest.mark.parametrize("command", ["reproduce", "reconcile", "identify"])
def test_every_option_is_in_the_manual(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    options = set(re.findall(r"(?m)^  (--[a-z-]+)", capsys.readouterr().out))
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert "--out" in options
    assert options <= set(re.findall(r"--[a-z-]+", manual))


def build_with(function, source, out):
    """Call the build backend, as pip does, and return the file that it wrote."""
    script = f"import sys, hatchling.build as b; print(b.{function}(sys.argv[1]))"
    name = subprocess.check_output([sys.executable, "-c", script, out], cwd=source, text=True)
    return out / name.strip()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build_with("build_wheel", ROOT, tmp_path_factory.mktemp("wheel"))


def contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_wheel_has_each_notebook_whole_but_for_its_outputs(wheel):
    files = contents(wheel)
    for path in NOTEBOOKS:
        expected = nbformat.read(path, as_version=4)
        for cell in expected.cells:
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
        shipped = files[f"ddrlib/_shipped/notebooks/{path.name}"].decode("utf-8")
        assert nbformat.reads(shipped, as_version=4) == expected
    assert wheel.stat().st_size < 1_500_000


def test_the_sdist_is_small_and_builds_the_same_wheel(wheel, tmp_path):
    sdist = build_with("build_sdist", ROOT, tmp_path)
    assert sdist.stat().st_size < 1_500_000
    with tarfile.open(sdist) as archive:
        archive.extractall(tmp_path, filter="data")
    source = tmp_path / sdist.name.removesuffix(".tar.gz")
    assert contents(build_with("build_wheel", source, tmp_path)) == contents(wheel)


def test_an_editable_install_ships_no_copies(tmp_path):
    names = contents(build_with("build_editable", ROOT, tmp_path))
    assert any(name.endswith(".pth") for name in names)
    assert [name for name in names if "_shipped" in name] == []


def test_a_wheel_reproduces_tian_outside_the_checkout(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    # Compiled kernels go by a digest of their sources, so those of the checkout fit if they exist.
    for kernel in (ROOT / "ddrlib").rglob("*.nb[ic]"):
        copy = tmp_path / "site" / kernel.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy2(kernel, copy)
    script = "import sys, ddrlib.cli as c; assert 'site' in c.__file__; sys.exit(c.main())"
    subprocess.run(
        [sys.executable, "-c", script, "reproduce", "tian", "--quick", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        check=True,
    )
    made, committed = (folder / "tian" for folder in (tmp_path / "out", ROOT / "figures"))
    assert {p.name for p in made.iterdir()} == {p.name for p in committed.iterdir()}


def test_the_readme_gives_the_scorecards_counts():
    readme, rows = PAGES[0].read_text("utf-8"), read_rows(ROOT / "figures/scorecard.csv")
    assert headline(rows) in readme


def test_each_committed_verdict_follows_from_its_rows_numbers():
    rows = [row for row in read_rows(ROOT / "figures/scorecard.csv") if row.verdict in COMPUTED]
    assert rows
    assert [r for r in rows if r.verdict != verdict(r.paper, r.ours, r.low, r.high)] == []


@pytest.mark.parametrize("bug", BUGS, ids=lambda bug: bug.name)
def test_a_mutant_still_fits_its_file(bug):
    assert (ROOT / bug.path).read_text("utf-8").count(bug.old) == 1
