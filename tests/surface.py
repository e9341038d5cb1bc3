"""The public surface as lines of text: names, signatures, flags, book keys and assets."""

import inspect
import json

import click
import dagster as dg

import insurance_assets
from insurance_assets import Book, BookComponent, Store, build_definitions, stats
from insurance_assets.cli import main
from insurance_assets.store import Run

# These classes have other members, which serve the package alone.
DOCUMENTED = {
    Book: ["load"],
    Store: ["__init__", "approved", "run", "runs", "table"],
    Run: ["headlines", "table"],
}


def signature(function):
    """Without annotations: their spelling depends on the version of Python."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def own_members(estimator):
    ours = [base for base in estimator.__mro__ if base.__module__.startswith("insurance_assets")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return ["__init__", *sorted(name for name in names if not name.endswith("_request"))]


def python():
    for module in insurance_assets, stats:
        yield from (f"{module.__name__}.{name}" for name in module.__all__)
    yield f"build_definitions{signature(build_definitions)}"
    yield from (f"BookComponent.{name}" for name in BookComponent.model_fields)
    estimators = [getattr(stats, name) for name in stats.__all__]
    for owner, names in (DOCUMENTED | {e: own_members(e) for e in estimators}).items():
        for name in names:
            member = inspect.getattr_static(owner, name)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            yield f"{owner.__name__}.{name}{signature(getattr(owner, name)) if is_method else ''}"


def commands():
    context = click.Context(main)
    yield from (option for parameter in main.params for option in parameter.opts)
    for name in main.list_commands(context):
        yield name
        for parameter in main.get_command(context, name).params:
            words = [name, *parameter.opts]
            if isinstance(parameter.type, click.Choice):
                words.append("|".join(parameter.type.choices))
            if isinstance(parameter.default, str | int) and parameter.default != "":
                words.append(f"= {parameter.default}")
            yield " ".join(words) + " (required)" * parameter.required


def book_keys():
    schema = Book.model_json_schema()
    del schema["properties"]["folder"]
    for section, model in {"Book": schema, **schema["$defs"]}.items():
        for key, field in model.get("properties", {}).items():
            words = [f"{section}.{key}", "|".join(choices(field))]
            if not isinstance(field.get("default"), dict | None):
                words.append(f"= {json.dumps(field['default'])}")
            yield " ".join(filter(None, words)) + " (required)" * (key in model.get("required", ()))


def choices(field):
    found = [*field.get("enum", []), *filter(None, [field.get("const")])]
    nested = [*field.get("anyOf", []), *filter(None, [field.get("items")])]
    return found + [choice for part in nested for choice in choices(part)]


def assets(book):
    definitions = build_definitions(book)
    yield from (d.name for d in (*definitions.jobs, *definitions.schedules, *definitions.sensors))
    for asset in definitions.assets:
        if isinstance(asset, dg.AssetSpec):
            yield asset.key.to_user_string()
            continue
        key = asset.key.to_user_string()
        schema = asset.metadata_by_key[asset.key].get("dagster/column_schema")
        if schema is None:
            yield key
            continue
        columns = schema.columns
        yield from (f"{key}: {column.name} {column.type}" for column in columns)
        yield from (f"{key}: check {check.name}" for check in asset.check_specs)


def surface(book):
    """Each part's lines. The assets are those of this book."""
    parts = {"python": python(), "commands": commands(), "book_keys": book_keys()}
    return {name: list(lines) for name, lines in (parts | {"assets": assets(book)}).items()}
