import ast
import importlib
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import fisbe_train
from fisbe_train.aliases import MOVED_MODULES

CLONE = Path(__file__).resolve().parents[1]


def test_the_core_imports_neither_models_nor_callbacks():
    imported = {
        node.module
        for file in (CLONE / "fisbe_train").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    }
    assert "fisbe_train.geometry.instances" in imported
    assert not [name for name in imported if name.split(".")[1:2] in (["models"], ["callbacks"])]


def test_every_folder_of_code_is_packaged():
    settings = tomllib.loads((CLONE / "pyproject.toml").read_text(encoding="utf-8"))
    found = {
        ".".join(("fisbe_train", *file.parent.relative_to(CLONE).parts)).replace(
            "fisbe_train.fisbe_train", "fisbe_train"
        )
        for top in ("fisbe_train", "models", "callbacks", "configs")
        for file in (CLONE / top).rglob("__init__.py")
    }
    assert found == set(settings["tool"]["setuptools"]["packages"])


def test_python_started_in_the_clone_finds_the_configs_without_an_editable_install():
    command = [sys.executable, "-S", "-c", "import fisbe_train.configs, fisbe_train.models"]
    subprocess.run(command, cwd=CLONE, check=True)


def test_the_public_api_is_what_the_docs_list():
    docs = (CLONE / "docs" / "python.md").read_text(encoding="utf-8")
    for name in fisbe_train.__all__:
        assert getattr(fisbe_train, name).__name__ == name
        assert f"`{name}" in docs


def test_no_other_file_of_the_clone_is_in_the_package(refused):
    for name in ("tests.helpers", "benchmarks.common"):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(f"fisbe_train.{name}")
    flags = ["--config", "ppp-small.yaml", "--model", "fisbe_train.tests.oracles.ppp.Patches"]
    assert "fisbe_train.tests" in refused("fit", *flags)
    assert "fisbe_train.tests" not in sys.modules


@pytest.mark.parametrize("old", MOVED_MODULES)
def test_a_moved_module_is_found_under_its_old_name(old):
    module = importlib.import_module(f"fisbe_train.{old}")
    assert module.__name__ == f"fisbe_train.{MOVED_MODULES[old]}"


def test_a_renamed_attribute_is_found_under_its_old_name():
    nothing = fisbe_train.Instances.empty((4, 4, 4))
    evaluation = fisbe_train.Evaluation(nothing, nothing)
    assert evaluation.tally is evaluation.counts
