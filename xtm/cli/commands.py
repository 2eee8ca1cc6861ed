"""What each command does."""

import secrets
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import xtm
from xtm.cli import sources
from xtm.cli.flags import as_flags
from xtm.cli.forcing import read_forcing
from xtm.cli.members import read_members
from xtm.cli.outputs import require_free, write_ensemble


def fit(given: Namespace) -> None:
    require_free(given.output, given.force)
    named = [name for name in (given.lat, given.lon, *(given.xy or ())) if name]
    da, files = read_members(given.inputs, given.var, dict(given.isel), named, given.time)
    standardize: Any = not given.no_standardize
    if given.standardize:
        if given.no_standardize:
            raise ValueError("--standardize and --no-standardize contradict each other; give one.")
        standardize = tuple(sources.number_or_field(text, da.name) for text in given.standardize)
    dims = given.dim
    if files is not None:
        dims = [files, *(dim for dim in dims or () if dim != files)]
    with _client(given.client) as client:
        model = xtm.fit(
            da,
            dims,
            method=given.method,
            standardize=standardize,
            parameters=dict(given.parameters),
            lat=given.lat,
            lon=given.lon,
            xy=given.xy,
            missing=given.missing,
            bounds=given.bounds,
            time=given.time,
            forcing=read_forcing(given, da, files),
            neighbors=given.neighbors,
            device=given.device,
            progress=not given.quiet,
            client=client,
        )
    model.save(given.output)
    if not given.quiet:
        print(model)


def _client(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--client needs dask.distributed. Run: pip install 'xtm[cluster]'"
        ) from error
    return Client(address, timeout=10)


def sample(given: Namespace) -> None:
    require_free(given.output, given.force)
    model = xtm.load(given.model, device=given.device)
    source: Any = model
    if given.var is not None and given.given is not None:
        source = model.condition(
            sources.variable(sources.open_file(given.given), given.var, given.given)
        )
    elif given.given is not None:
        source = model.condition(sources.only_or_named(given.given, model._model.frame.name))
    seed = secrets.randbits(32) if given.seed is None else given.seed
    ensemble = source.sample(given.size, seed, chunks="auto", forcing=read_forcing(given))
    write_ensemble(ensemble, given.output, progress=not given.quiet)


def evaluate(given: Namespace) -> None:
    if not given.inputs and (given.var or given.isel):
        raise ValueError("--var and --isel select from files of held-out fields; name those too.")
    model, fields, files = xtm.load(given.model, device=given.device), None, None
    if given.inputs:
        frame, timeline = model._model.frame, model._model.timeline
        name = given.var or sources.only_or_named(given.inputs[0], frame.name).name
        named, time = [str(n) for n in frame.positions.coords], timeline and timeline.dim
        fields, files = read_members(given.inputs, name, dict(given.isel), named, time)
    forcing = read_forcing(given, fields, files)
    result = model.evaluate(fields, size=given.size, rng=given.seed, forcing=forcing)
    print(as_flags(result.attrs["verdict"]))


def info(given: Namespace) -> None:
    model = xtm.load(given.model)
    print(model)
    if given.parameters:
        rows = (f"    {name} = {value:.6g}" for name, value in model.parameters.items())
        print("  parameters:", *rows, sep="\n")


def demo(given: Namespace) -> None:
    from xtm.cli.demo import run

    run(given.output, force=given.force, progress=not given.quiet)
