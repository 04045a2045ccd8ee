"""The docs' examples run, in the order of their page, and the links lead somewhere.

`sh` and `python` blocks are run. A block that begins with a comment naming a file is saved as that file.
`bash` blocks install things or need a cluster, so only their hhstream commands are run, in the README.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT

import hhstream

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def page_text(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def succeed(words, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(words, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, f"{words[-1]}\n{done.stderr}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"sh", "python"} & set(dict(blocks(page)))], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path):
    for language, text in blocks(page):
        if name := re.match(r"(?:#|<!--) (\w+\.\w+)", text):
            (tmp_path / name[1]).write_text(text, "utf-8")
        elif language == "sh":
            succeed(["sh", "-ec", text], tmp_path)
    if script := "".join(text for language, text in blocks(page) if language == "python"):
        succeed([sys.executable, "-c", script], tmp_path)


@pytest.mark.slow
def test_the_readmes_first_command_runs(tmp_path):
    install, _, rest = blocks(PAGES[0])[0][1].partition(" && ")
    assert install == "pip install ."
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    succeed(["sh", "-ec", rest], tmp_path)
    assert (tmp_path / "interneurons.h5").exists() and (tmp_path / "interneurons.png").exists()


def test_the_readme_shows_the_config_that_it_runs():
    assert dict(blocks(PAGES[0]))["yaml"] == (ROOT / "configs" / "interneurons.yaml").read_text("utf-8")


def test_the_gallery_has_every_example():
    shown = re.findall(
        r"^### (\w+)\n.*?figures/gallery/\1\.png.*?\.\./configs/\1\.yaml", page_text("gallery"), re.M | re.S
    )
    assert sorted(shown) == sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))


def test_the_api_reference_has_every_public_name():
    shown = re.findall(r"^::: hhstream\.(\w+)$", page_text("api"), re.MULTILINE)
    assert {*shown, "__version__"} == set(hhstream.__all__)


def test_the_citation_and_the_changelog_have_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == hhstream.__version__
    assert f"## {hhstream.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
