"""What each command does."""

import secrets
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import xarray as xr

import xtm
from xtm.cli import sources
from xtm.cli.companions import with_companions
from xtm.cli.forcing import read_forcing
from xtm.cli.opening import last_part, open_file
from xtm.cli.outputs import require_free, write_ensemble
from xtm.cli.splitting import write_members
from xtm.cli.variables import read_fields
from xtm.emulator.observing import stations_of
from xtm.labels.place.areas import AREAS, stated_areas
from xtm.labels.place.coordinates import locate
from xtm.labels.time.spans import steps_between
from xtm.labels.variables.layout import Fields


def fit(given: Namespace) -> None:
    require_free(given.output, given.force)
    priors = [xtm.load(path, device=given.device) for path in given.prior]
    named = [name for name in (given.lat, given.lon, *(given.xy or ())) if name]
    chosen = [*dict.fromkeys(given.var or [None])]
    da, files = read_fields(given.inputs, chosen, dict(given.isel), named, given.time)
    names = [*map(last_part, chosen)]
    standardize: Any = not given.no_standardize
    if given.standardize:
        if given.no_standardize:
            raise ValueError("--standardize and --no-standardize contradict each other; give one.")
        standardize = tuple(
            sources.number_or_field(text, names if len(names) > 1 else [da.name])
            for text in given.standardize
        )
    if given.no_forcing and (given.forcing or given.forcing_var):
        raise ValueError("--forcing and --no-forcing contradict each other; give one.")
    da = _with_areas(da, given)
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
            bounds=_bounds(given.bounds or [], names),
            ordered=given.ordered,
            levels=given.levels,
            time=given.time,
            forcing=False if given.no_forcing else read_forcing(given, None, da, files),
            prior=priors,
            texture=given.texture,
            neighbors=given.neighbors,
            device=given.device,
            progress=not given.quiet,
            client=client,
        )
    model = with_companions(model, da, given.inputs, chosen, dict(given.isel))
    model.save(given.output)
    if not given.quiet:
        print(model)


def _with_areas(fields: Fields, given: Namespace) -> Fields:
    """Those that the first file states, in variables that were not read as fields."""
    da = fields if isinstance(fields, xr.DataArray) else next(iter(fields.values()))
    beside = open_file(given.inputs[0], given.var and given.var[0])
    beside = beside.isel(dict(given.isel), missing_dims="ignore")
    positions = locate(da, lat=given.lat, lon=given.lon, xy=given.xy)
    areas = stated_areas(da, beside.variables, positions)
    return fields if areas is None else fields.assign_coords({AREAS: areas})


def _bounds(given: list[Any], names: list[Any]) -> Any:
    """Those that name no variable hold for all the others."""
    bounds = {name or other: (low, high) for (name, low), (other, high) in given}
    common = bounds.pop("", None)
    return {name: common for name in names if name} | bounds if bounds else common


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
    require_free(given.output, given.force or given.split)
    model = xtm.load(given.model, device=given.device)
    source: Any = model
    for own in given.observations or ():
        if own.keys() & {"above", "below"}:
            source = source.condition(**sources.limits(own, _variables(model)))
            continue
        if "given" not in own:
            raise ValueError("--error and --over describe the observations of --given; name that.")
        (path,), names = own["given"], _variables(model)
        error, over = (sources.option(key, own.get(key), path, names) for key in ("error", "over"))
        observed = sources.observed(path, given.var, stations_of(model._whole))
        source = source.condition(observed, error=error, over=over)
    how = {"chunks": "auto", "texture": not given.no_texture, **_period(given, model)}
    ensemble = source.sample(given.size, _seed(given), **how)
    _write(ensemble, model, given)


def forecast(given: Namespace) -> None:
    require_free(given.output, given.force or given.split)
    model = xtm.load(given.model, device=given.device)
    recent = sources.observed(given.recent, given.var, stations_of(model._whole))
    forcing = read_forcing(given, model.forcing)
    ensemble = model.forecast(recent, given.steps, given.size, _seed(given), forcing=forcing)
    _write(ensemble, model, given)


def _write(ensemble: Fields, model: "xtm.Emulator", given: Namespace) -> None:
    whole, timeline, progress = model._whole, model._model.timeline, not given.quiet
    if given.split:
        write_members(
            ensemble,
            given.output,
            whole.layout.of_file,
            whole.dims,
            timeline and timeline.dim,
            force=given.force,
            progress=progress,
        )
    else:
        write_ensemble(ensemble, given.output, whole.layout.of_file, progress=progress)


def forced(given: Namespace) -> None:
    require_free(given.output, given.force)
    model = xtm.load(given.model, device=given.device)
    response, beside = model.forced(**_period(given, model)), model._whole.layout.of_file
    write_ensemble(response, given.output, beside, progress=False)


def _period(given: Namespace, model: "xtm.Emulator") -> dict[str, Any]:
    """The arguments time= and forcing=."""
    time, timeline = given.time, model._model.timeline
    if time is not None and timeline is not None:
        first, last = time
        end = last + (1 if timeline.axis.dated else timeline.step / 2)
        time = steps_between(timeline.axis, timeline.step, first, end)
        if not len(time):
            raise ValueError(f"--time {first:g} {last:g} holds no step. Give the earlier first.")
    return {"time": time, "forcing": read_forcing(given, model.forcing)}


def fill(given: Namespace) -> None:
    require_free(given.output, given.force or given.split)
    model = xtm.load(given.model, device=given.device)
    fields, files = _fields(given, model)
    if files is not None and (timeline := model._model.timeline) is not None:
        _require_same_times(fields, files, timeline.dim)
    error = sources.option("error", given.error, given.inputs[0], _variables(model))
    forcing = read_forcing(given, model.forcing, fields, files)
    options: Any = {"error": error, "chunks": "auto", "forcing": forcing}
    ensemble = model.fill(fields, given.size, _seed(given), **options)
    _write(ensemble, model, given)


def _require_same_times(fields: Fields, files: str, time: Any) -> None:
    da = fields if isinstance(fields, xr.DataArray) else next(iter(fields.values()))
    having = da.notnull().any([dim for dim in da.dims if dim not in (files, time)])
    if having.sum(files).max() == 1:
        raise ValueError(
            "Each file is taken as a run of its own, but no two have a time in common. If they are "
            "parts of one run, join them first; if not, fill them one at a time."
        )


def evaluate(given: Namespace) -> None:
    if not given.inputs and (given.var or given.isel):
        raise ValueError("--var and --isel select from files of held-out fields; name those too.")
    model = xtm.load(given.model, device=given.device)
    fields, files = _fields(given, model) if given.inputs else (None, None)
    forcing = read_forcing(given, model.forcing, fields, files)
    result = model.evaluate(fields, size=given.size, rng=given.seed, forcing=forcing)
    print(result.attrs["verdict"])


def _seed(given: Namespace) -> int:
    return secrets.randbits(32) if given.seed is None else given.seed


def _fields(given: Namespace, model: "xtm.Emulator") -> tuple[Fields, str | None]:
    """The model's variables in the input files, as from `read_fields`."""
    frame, timeline = model._model.frame, model._model.timeline
    names = given.var or _variables(model)
    if len(names) == 1 and not given.var:
        names = [sources.only_or_named(given.inputs[0], names[0]).name]
    named, time = [str(n) for n in frame.positions.coords], timeline and timeline.dim
    return read_fields(given.inputs, names, dict(given.isel), named, time)


def info(given: Namespace) -> None:
    model = xtm.load(given.model)
    print(model)
    if given.parameters:
        plain = model._whole.layout.is_plain
        for name, own in ({"": model.parameters} if plain else model.parameters).items():
            rows = (f"    {key} = {value:.6g}" for key, value in own.items())
            print(f"  parameters{name and f' of {name}'}:", *rows, sep="\n")


def _variables(model: "xtm.Emulator") -> list[Any]:
    return [variable.name for variable in model._whole.layout.variables]


def demo(given: Namespace) -> None:
    from xtm.cli.demo import run

    run(given.output, force=given.force, progress=not given.quiet)
