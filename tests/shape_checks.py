"""Checks the shapes and dtypes in the source's annotations while the tests run.

This pytest plugin wraps each annotated function and method as its module is imported. Within one
call, axes of the same name must have the same size. Only arrays are looked at, since the public
functions also take lists and frames, which a general type checker would refuse.
"""

import ast
import functools
import inspect
import sys
import typing
from importlib.machinery import PathFinder, SourceFileLoader

import jax
import numpy as np
from jaxtyping import AbstractArray, jaxtyped

PACKAGES = ("jaxprice", "calibrate")


class ShapeError(AssertionError):
    """An array does not suit its annotation."""


@functools.cache
def array_types(annotation):
    """The array annotations that a value may match: the annotation itself, or those in a union."""
    if typing.get_origin(annotation) is typing.Union:
        return tuple(x for part in typing.get_args(annotation) for x in array_types(part))
    is_array = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    return (annotation,) if is_array else ()


def is_plain(array):
    """Whether it holds numbers, and has no symbolic axis as under `jax.export`."""
    is_numeric = isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiub"
    return is_numeric and all(isinstance(size, int) for size in array.shape)


def check(name, value, annotation):
    """Check an array, or each one in a tuple or a list."""
    if isinstance(value, jax.Array | np.ndarray):
        allowed = array_types(annotation)
        if allowed and is_plain(value) and not isinstance(value, allowed):
            raise ShapeError(f"{name} is {value.dtype}{list(value.shape)}, not {allowed[0]}")
    elif typing.get_origin(annotation) is type(value) is tuple:
        parts = typing.get_args(annotation)
        parts = parts[:1] * len(value) if ... in parts else parts
        for item, part in zip(value, parts, strict=True):
            check(name, item, part)
    elif typing.get_origin(annotation) is type(value) is list:
        for item in value:
            with jaxtyped("context"):  # as a list's arrays may differ in size
                check(name, item, *typing.get_args(annotation))


def mentions_arrays(annotation):
    nested = typing.get_args(annotation) if typing.get_origin(annotation) in (tuple, list) else ()
    return bool(array_types(annotation)) or any(map(mentions_arrays, nested))


def checked(function):
    annotations = {k: x for k, x in function.__annotations__.items() if mentions_arrays(x)}
    if not annotations:
        return function
    where = f"{function.__module__}.{function.__qualname__}"
    parameters = inspect.signature(function).parameters.values()
    positional = [x.name for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD]

    @functools.wraps(function)
    def call(*arguments, **named):
        with jaxtyped("context"):
            for name, value in (dict(zip(positional, arguments, strict=False)) | named).items():
                check(f"{where}: {name}", value, annotations.get(name))
            result = function(*arguments, **named)
            check(f"{where}: the result", result, annotations.get("return"))
        return result

    return call


def decorate(owner):
    """Make `checked` the innermost decorator of each function in a module's or a class's syntax."""
    for node in owner.body:
        if isinstance(node, ast.ClassDef):
            decorate(node)
        elif isinstance(node, ast.FunctionDef):
            node.decorator_list.append(ast.copy_location(ast.Name("__checked__", ast.Load()), node))
    return owner


class CheckingImporter(SourceFileLoader):
    @classmethod
    def find_spec(cls, name, path, target=None):
        spec = name.partition(".")[0] in PACKAGES and PathFinder.find_spec(name, path, target)
        if not spec:
            return None
        spec.loader = cls(name, spec.origin)
        return spec

    def get_code(self, name):
        return compile(decorate(ast.parse(self.get_source(name))), self.path, "exec")

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


sys.meta_path.insert(0, CheckingImporter)
