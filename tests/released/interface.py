"""What programs can rely on, as one line for each name, argument, flag and key."""

import dataclasses
import importlib
import inspect
import typing

import typer

PACKAGES = ("corsair_analysis", "corsair_daemon", "corsair_hardware", "corsair_stan", "corsair_tools")
REQUIRED = " (required)"


def offered():
    """The lines of the installed code."""
    from corsair_daemon.config.bench import Bench
    from corsair_daemon.config.plan import Plan
    from corsair_tools.cli import app

    lines = [*command_lines("corsair", typer.main.get_command(app))]
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            lines += object_lines(f"{package}.{name}", getattr(module, name))
    for name, model in (("bench", Bench), ("plan", Plan)):
        lines += _file_lines(f"{name} file:", model)
    return set(lines)


def broken(released, today):
    """What has gone, and what an old caller must now give."""
    gone = {line for line in released if line not in today and not line.endswith(REQUIRED)}
    demanded = {line for line in today - released if line.endswith(REQUIRED)}
    owners = {line: line.removesuffix(REQUIRED).rpartition(" ")[0] for line in demanded}
    return sorted(gone | {line for line, owner in owners.items() if owner in released})


def key_paths(value, place=""):
    """The keys of a JSON value, with those of a list's entries together."""
    if isinstance(value, dict):
        return {
            path for key, inner in value.items() for path in (f"{place}/{key}", *key_paths(inner, f"{place}/{key}"))
        }
    if isinstance(value, list):
        return {path for inner in value for path in key_paths(inner, place)}
    return set()


def command_lines(name, command):
    yield name
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        spellings = [f"#{arguments.index(parameter) + 1}"] if parameter in arguments else parameter.opts
        annotation = parameter.type_descriptor.annotation
        choices = typing.get_args(annotation) if typing.get_origin(annotation) is typing.Literal else ()
        for spelling in spellings:
            yield f"{name} {spelling}"
            yield from (f"{name} {spelling}={choice}" for choice in choices)
            if parameter.required:
                yield f"{name} {spelling}{REQUIRED}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_lines(f"{name} {word}", inner)


def object_lines(name, value):
    yield name
    if not inspect.isclass(value):
        yield from _argument_lines(name, value)
        return
    yield from (f"{name} is {base.__name__}" for base in value.__mro__[1:] if issubclass(base, Exception))
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    yield from (f"{name}.{field}" for field in fields)
    if not issubclass(value, Exception) and not getattr(value, "_is_protocol", False):
        yield from _argument_lines(name, value)
    for member, inner in vars(value).items():
        if not member.startswith(("_", "model_")):
            yield f"{name}.{member}"
            if inspect.isfunction(inner) or isinstance(inner, classmethod):
                yield from _argument_lines(f"{name}.{member}", getattr(value, member))


def _argument_lines(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        if parameter.kind is parameter.VAR_KEYWORD:
            for keywords in typing.get_args(parameter.annotation):
                yield from (f"{name} {keyword}" for keyword in typing.get_type_hints(keywords))
            continue
        yield f"{name} {parameter.name}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} #{position}={parameter.name}"
        if parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL:
            yield f"{name} {parameter.name}{REQUIRED}"


def _file_lines(name, annotation):
    if hasattr(annotation, "model_fields"):
        fields = annotation.model_fields
        kinds = typing.get_args(fields["kind"].annotation) if "kind" in fields else ()
        table = f"{name} {kinds[0]}" if len(kinds) == 1 else name
        yield table
        for key, field in fields.items():
            yield f"{table} {key}"
            yield from _file_lines(f"{table} {key}", field.annotation)
            if field.is_required():
                yield f"{table} {key}{REQUIRED}"
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{name}={choice}" for choice in typing.get_args(annotation))
    else:
        for argument in typing.get_args(annotation):
            yield from _file_lines(name, argument)
