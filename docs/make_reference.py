"""Write reference.md from the signatures and docstrings of the public names. `make docs` runs this."""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hpscnn

PACKAGES = ("physics", "data", "models", "train", "eval", "runtime")
INTRODUCTION = """# Reference

These are all the public names. `from hpscnn import physics, data, models, train, eval, runtime` reaches them, and
[From Python](python.md) shows them at work. `make docs` writes this page from the docstrings: edit those."""
BETWEEN_OUR_PACKAGES = "is_mapped", "estimate_from", "is_ours", "chain", "sees", "seen_by", "is_fused"
WIDTH = 100


def reference() -> str:
    """The whole page."""
    parts = [INTRODUCTION]
    for package in (hpscnn, *(getattr(hpscnn, name) for name in PACKAGES)):
        title = package.__name__.split(".")[-1]
        parts += [f"## {title}", str(package.__doc__).split("\n\n")[0]]
        for name in package.__all__:
            if callable(public := getattr(package, name)):
                parts += [f"### {title}.{name}", *(_class(public) if inspect.isclass(public) else _function(public))]
            elif name not in (*PACKAGES, "__version__"):
                parts += [f"### {title}.{name}", f"`{public!r}`"]
    return "\n\n".join(parts) + "\n"


def _function(function: Any) -> list[str]:
    return [_block(_signature(function, function.__name__)), _docstring(function)]


def _class(kind: type) -> Iterator[str]:
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hpscnn.")]
    if _has_source(kind.__init__):
        yield _block(_signature(kind.__init__, kind.__name__).removesuffix(" -> None"))
    elif dataclasses.is_dataclass(kind) and (fields := list(_fields(kind))):
        yield _block("\n".join([f"{kind.__name__}(", *fields, ")"]))
    yield _docstring(kind)
    # A solver's own methods are the steps of its algorithm. What users call is in the base class.
    bases = ours[1:] if issubclass(kind, hpscnn.physics.HPS.__base__) else ours
    if issubclass(kind, hpscnn.models.Learned):  # what it inherits stands under its public bases
        bases = [kind]
    members = {name: member for base in reversed(bases) for name, member in vars(base).items()}
    for name, member in members.items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        is_public = name == "__call__" or not (name.startswith("_") or name in BETWEEN_OUR_PACKAGES)
        if is_public and _has_source(function) and function.__doc__:
            head = name if isinstance(member, property) else _signature(function, name, width=None)
            yield f"- `{head}`\n\n{textwrap.indent(_docstring(function), '  ')}"


def _fields(kind: Any) -> Iterator[str]:
    """A line for each field, as it is written, or with the help of its flag."""
    source = textwrap.dedent(inspect.getsource(kind))
    declared = {node.target.id: node for node in ast.parse(source).body[0].body if isinstance(node, ast.AnnAssign)}
    for field in dataclasses.fields(kind):
        if (node := declared.get(field.name)) is None:
            continue
        default = "" if node.value is None else f" = {ast.unparse(node.value)}"
        default = default if field.default is dataclasses.MISSING else f" = {field.default!r}"
        remark = field.metadata.get("help") or source.splitlines()[node.end_lineno - 1].partition("  # ")[2]
        yield f"    {field.name}: {ast.unparse(node.annotation)}{default},{'  # ' * bool(remark)}{remark}"


def _signature(function: Any, name: str, width: int | None = WIDTH) -> str:
    """With annotations as they are written, and on one line if that fits."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    written = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=_Verbatim(ast.unparse(written[each])))
        for each, parameter in signature.parameters.items()
        if each not in ("self", "cls")
    ]
    line, result = f"{name}{inspect.Signature(parameters)}", f" -> {ast.unparse(node.returns)}"
    if width is not None and len(line + result) > width:
        starts = "|".join(rf"\**{parameter.name}:" for parameter in parameters)
        line = re.sub(rf"(\(|(?<=,) )(?={starts}|\*,)", lambda found: found[1].strip() + "\n    ", line)[:-1] + ",\n)"
    return line + result


class _Verbatim(str):
    __repr__ = str.__str__


def _has_source(function: Any) -> bool:
    """Whether we wrote this function, and no dataclass or library did."""
    plain = inspect.unwrap(function)
    return inspect.isfunction(plain) and plain.__code__.co_filename.startswith(hpscnn.__path__[0])


def _docstring(public: Any) -> str:
    if not (text := inspect.getdoc(public)):
        raise SystemExit(f"error: {public.__qualname__} is public and has no docstring")
    return re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or f"\\{found[2]}", text)  # DF* is no emphasis


def _block(text: str) -> str:
    return f"```text\n{text}\n```"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
