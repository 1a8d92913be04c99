"""The public names and signatures. `python -m tests.api.test_public_api` rewrites the pin."""

import enum
import inspect
import re
from pathlib import Path

import jaxopt_nl as nl

PIN = Path(__file__).with_name("public_api.txt")
DOCS = Path(__file__).parents[2] / "docs"


def public(module=nl, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        else:
            yield prefix + name, value


def signature(value):
    parameters = inspect.signature(value).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return re.sub(r"<function \S*?(\w+) at \w+>", r"\1", str(inspect.Signature(plain)))


def describe():
    lines = []
    for name, value in public():
        if isinstance(value, enum.EnumType):
            lines += [f"{name}.{member.name} = {member.value!r}" for member in value]
            continue
        if value is nl.Problem:
            fields = re.findall(r"^    (\w+):", inspect.getdoc(value), re.M)
            assert set(fields) <= set(value.__dataclass_fields__)
            fields += [key for key, item in vars(value).items() if isinstance(item, property)]
            lines.append(f"{name}: {', '.join(fields)}")
        else:
            lines.append(name if value is nl.scipy.OptimizeResult else name + signature(value))
        if value in (nl.Problem, nl.Solver):
            methods = inspect.getmembers(value, inspect.isfunction)
            lines += [f"{name}.{key}{signature(f)}" for key, f in methods if key[0] != "_"]
    return lines


def test_names_and_signatures_are_as_pinned():
    assert describe() == PIN.read_text().splitlines()


def test_the_version_is_the_latest_in_the_changelog():
    assert (
        re.findall(r"^## (\S+)", (DOCS.parent / "CHANGELOG.md").read_text(), re.M)[0]
        == nl.__version__
    )


def test_everything_public_is_in_the_reference_and_every_solver_in_the_list():
    listed = set(re.findall(r"^::: jaxopt_nl\.(\S+)", (DOCS / "reference.md").read_text(), re.M))
    solvers = (DOCS / "solvers.md").read_text()
    for name, value in public():
        assert name in listed
        is_solver = inspect.isclass(value) and issubclass(value, nl.Solver)
        is_solver = is_solver and not inspect.isabstract(value)
        assert not is_solver or f"`{name}`" in solvers
        assert ">>>" in value.__doc__ or not (is_solver or inspect.isfunction(value)), name


if __name__ == "__main__":
    PIN.write_text("\n".join(describe()) + "\n")
