"""Every public name, argument and flag is described."""

import enum
import inspect
import re

import pytest

from manual import command_reference
from manual.python_reference import PACKAGES, methods, public

PUBLIC = {name: value for package in PACKAGES for name, value in public(package).items()}
CLASSES = {name: x for name, x in PUBLIC.items() if inspect.isclass(x)}
FUNCTIONS = {name: x for name, x in PUBLIC.items() if name not in CLASSES} | {
    f"{name}.{method}": getattr(kind, method)
    for name, kind in CLASSES.items()
    for method in methods(kind)
    if callable(getattr(kind, method))
}


def described(value):
    """The names that have a line of their own in a docstring."""
    return re.findall(r"^    \**(\w+): \S", inspect.getdoc(value), re.M)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_in_order_and_its_result(name):
    signature = inspect.signature(FUNCTIONS[name])
    arguments = [x for x in signature.parameters if x != "self"]
    assert described(FUNCTIONS[name])[: len(arguments)] == arguments
    assert ("Returns:" in FUNCTIONS[name].__doc__) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [k for k, x in CLASSES.items() if not issubclass(x, Exception)])
def test_a_class_describes_its_fields(name):
    kind = CLASSES[name]
    fields = kind.__members__ if issubclass(kind, enum.Enum) else inspect.signature(kind).parameters
    inherited = [x for base in kind.__bases__ if base in CLASSES.values() for x in described(base)]
    assert [*inherited, *described(kind)] == list(fields)


def test_the_command_reference_explains_every_flag():
    parts = f"\n{command_reference.sections()}".split("\n## ")[1:]
    sections = {title.lower(): text for title, text in (x.split("\n", 1) for x in parts)}
    for name, command in command_reference.commands():
        section = sections[name.removeprefix("jaxprice ")]
        section += "".join(sections[x] for x in re.findall(r"\[([\w ]+)\]\(#", section))
        for parameter in command.params:
            assert parameter.help in section
            assert all(x in section for x in parameter.opts if x.startswith("-"))
