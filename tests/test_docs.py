"""The examples and links of the README and of docs/.

A page's Python blocks run in order as one script in an empty folder, and so do its `rtemg` commands.
What needs hardware is only parsed: `rtemg run`, and blocks after the line `<!-- not run -->`.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import rtemg.cli
from rtemg.store import edits, rig
from tests.hil.rig import PATIENCE_S, started

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\s+)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# What a synopsis leaves to the reader.
STAND_INS = {"FILE": "stand-in.npz", "...": "--out=DIR"}


def blocks(page, *languages):
    """(text, whether it can run) of each block in one of these languages."""
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(text, not marker) for marker, language, text in found if language in languages]


def _is_live(words):
    """It needs an amplifier or a person."""
    return words[0] in ("run", "review") or (words[0] == "check" and words[1].startswith("--"))


def commands(page):
    """(arguments, whether it can run) of each `rtemg` command."""
    found = []
    for text, runs in blocks(page, "", "sh"):
        for line in re.findall(r"(?:^|\.venv/bin/)rtemg (.*)", text.replace("\\\n", ""), re.MULTILINE):
            words = shlex.split(re.sub(r"\[--.*?\]", "", line), comments=True)
            found.append(([STAND_INS.get(word, word) for word in words], runs and not _is_live(words)))
    return found


def pages_with(examples, pages=None):
    """tests/analysis/test_study_guide.py runs the guide to a study, so that is left out by default."""
    pages = pages or [page for page in PAGES if page.name != "study.md"]
    return pytest.mark.parametrize("page", list(filter(examples, pages)), ids=lambda page: page.name)


def in_this_process(*arguments):
    """A new one would spend seconds on loading the engine."""
    with pytest.raises(SystemExit) as ended:
        rtemg.cli.main(arguments)
    assert not ended.value.code, arguments


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pages_with(lambda page: blocks(page, "python"))
def test_the_python_examples_run(page, tmp_path):
    examples = blocks(page, "python")
    for text, _ in examples:
        compile(text, page.name, "exec")
    (tmp_path / "example.py").write_text("\n".join(text for text, runs in examples if runs), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-W", "error", "example.py"], cwd=tmp_path, capture_output=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    if page.name == "README.md":
        fatigue = [float(value) for value in re.findall(rb"fatigue (\S+)", done.stdout)]
        assert fatigue[0] < 0.02 < 0.1 < fatigue[-1]


def test_the_pytest_files_pass(tmp_path):
    for number, (text, _) in enumerate(blocks(ROOT / "docs/testing.md", "python")):
        (tmp_path / f"test_{number}.py").write_text(text, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert "4 passed" in done.stdout, done.stdout


@pages_with(commands)
def test_the_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    group = typer.main.get_command(rtemg.cli._app([]))
    for (name, *arguments), runs in commands(page):
        if not runs:
            group.commands[name].make_context(name, arguments)  # raises if a flag is wrong
            continue
        if (file := STAND_INS["FILE"]) in arguments and not (tmp_path / file).exists():
            in_this_process("simulate", "--out", file, "--duration", "3")
        if name == "demo":  # It plays in real time, so only tests/hil/test_demo.py sits through it.
            group.commands[name].make_context(name, arguments)
        elif {"--serial", "--lsl", "--trigno"} & set(arguments):  # It plays until it is ended.
            with started(name, *arguments, cwd=tmp_path) as process:
                assert process.stdout.readline(), process.stderr.read()
        else:
            in_this_process(name, *arguments)


@pages_with(lambda page: blocks(page, "toml"))
def test_the_rig_files_and_edits_load(page, tmp_path):
    for text, _ in blocks(page, "toml"):
        (file := tmp_path / "settings.toml").write_text(text, encoding="utf-8")
        assert (
            edits.load(file) if "edits.toml" in text or "[[reject]]" in text else rig.load(file) != rig.Rig()
        )


@pages_with(lambda page: "](" in prose(page), PAGES)
def test_the_relative_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target)


def test_the_readme_links_to_every_page():
    assert {page.name for page in PAGES[1:]} <= set(re.findall(r"\(docs/(\w+\.md)\)", prose(PAGES[0])))


def test_the_index_links_to_every_page():
    index = ROOT / "docs/index.md"
    assert {page.name for page in PAGES[1:]} == {index.name, *re.findall(r"\((\w+\.md)\)", prose(index))}
