"""Every name, flag and rig key stays, every argument keeps its name and its place, and no new one is required."""

import dataclasses
import inspect
import json
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import data
import runtime

RELEASE = json.loads((Path(__file__).parents[2] / "fixtures/release/third_names.json").read_text())


@pytest.mark.parametrize("call", RELEASE["calls"])
def test_call_takes_the_arguments_of_the_release(call):
    signature, words = inspect.signature(pkgutil.resolve_name(call)), RELEASE["calls"][call].split()
    names = [word.rstrip("=") for word in words if word != "*"]
    placed = names[: words.index("*")] if "*" in words else names
    assert signature.bind_partial(*placed).arguments == dict(zip(placed, placed, strict=True))
    signature.bind(**dict.fromkeys(names))
    signature.bind(**dict.fromkeys(word for word in words if word.isidentifier()))


@pytest.mark.parametrize("owner", RELEASE["attributes"])
def test_attributes_stay(owner):
    found = pkgutil.resolve_name(owner)
    fields = [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
    assert set(RELEASE["attributes"][owner].split()) <= {*dir(found), *fields}


@pytest.mark.parametrize("module", RELEASE["flags"])
def test_command_has_the_flags_of_the_release(module, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [module, "--help"])
    runpy.run_module(module, run_name="__main__")
    listed = re.findall(r"^  --(?:\[no\])?(\w+)", capsys.readouterr().out, re.MULTILINE)
    assert set(RELEASE["flags"][module].split()) <= set(listed)


def test_rig_keys_stay(lab):
    def complaint(key):
        Path("rig.toml").write_text(f"{key} = [[[]]]\n")
        with pytest.raises(runtime.InputError) as refusal:
            data.open_input("scan.npz", rig="rig.toml")
        return str(refusal.value)

    assert "unknown key" in complaint("colour")
    assert [key for key in RELEASE["rig_keys"].split() if "unknown key" in complaint(key)] == []
