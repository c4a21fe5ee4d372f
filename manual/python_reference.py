"""The Python reference: each name in a package's `__all__`, for mkdocstrings to describe."""

import inspect
from importlib import import_module
from typing import Any

PACKAGES = (
    "jaxprice",
    "calibrate",
    "jaxprice.products",
    "jaxprice.sampling",
    "jaxprice.laws",
    "jaxprice.cluster",
)


def public(package: str) -> dict[str, Any]:
    """A package's promised functions, then its classes, less any that an earlier package has."""
    module, earlier = import_module(package), PACKAGES[: PACKAGES.index(package)]
    listed = {name for other in earlier for name in import_module(other).__all__}
    found = {name: getattr(module, name) for name in module.__all__ if name not in listed}
    return dict(sorted(found.items(), key=lambda item: inspect.isclass(item[1])))


def methods(kind: type) -> list[str]:
    """The public methods and properties of a class, but for those that only override another's."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(PACKAGES)]
    documented_elsewhere = {name for base in ours[1:] if _is_public(base) for name in vars(base)}
    return [
        name
        for base in ours
        for name, value in vars(base).items()
        if not name.startswith("_")
        and name not in documented_elsewhere
        and (inspect.isfunction(value) or isinstance(value, property | classmethod))
    ]


def _is_public(kind: type) -> bool:
    return any(kind is value for package in PACKAGES for value in public(package).values())


def _summary(value: object) -> str:
    return (inspect.getdoc(value) or "").partition("\n")[0]


def overview() -> str:
    """A table for each package, with a line on each name."""
    lines = []
    for package in PACKAGES:
        lines += [f"## `{package}`", "", "| Name | Purpose |", "|---|---|"]
        for name, value in public(package).items():
            summary = _summary(value).replace("|", "\\|")
            lines.append(f"| [`{name}`]({package}.md#{_path(value)}) | {summary} |")
        lines.append("")
    return "\n".join(lines)


def _path(value: Any) -> str:
    """Where something is defined. A public path may be ambiguous: `risk` is a folder too."""
    return f"{value.__module__}.{value.__qualname__}"


def page(package: str) -> str:
    """The full description of each of a package's names."""
    lines = [f"# {package}", "", _summary(import_module(package)), ""]
    for name, value in public(package).items():
        options = {"heading": f"{package}.{name}", "toc_label": name}
        if inspect.isclass(value):
            options |= dict.fromkeys(["members", "inherited_members"], str(methods(value) or False))
        lines += [f"::: {_path(value)}", "    options:"]
        lines += [*(f"      {key}: {setting}" for key, setting in options.items()), ""]
    return "\n".join(lines)
