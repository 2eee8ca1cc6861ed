"""With ``texture=True``, each quantity of the finished model gets its flow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xtm.estimation.eofs import eofs
from xtm.fitting.imputation.rereading import Reader
from xtm.fitting.priors.lenders import Lender
from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import about, counted, option, warn
from xtm.seeds import stream
from xtm.texture.estimate import FEWEST_TILES, Examples, Learned, fit_texture
from xtm.texture.raster import NARROWEST, Raster

_REAL_VALUES, _DRAWN_VALUES, _DRAWS = 4_000_000, 4_000_000, (32, 800)
_FEWEST_REAL, _STEPS_OF_CONTEXT = 8, 48
_SEGMENT = 64  # steps of a drawn run; the first few are unlike the rest
_KEPT_EOFS = 8
_LEAST_SLOPE = 1e-3  # of the map's mean; a desert's is 0


def raster_of(data: Data) -> Raster | None:
    """None if the grid is too narrow to show any texture."""
    positions = data.frame.positions
    sizes = {dim: size for dim, size in positions.x.sizes.items() if size > 1}
    if len(sizes) != 2:
        raise ValueError(
            f"{option('texture', True)} reads each field as an image, and so needs a grid with two "
            f"spatial dimensions; these cells lie along {[*sizes]}, as those of stations or of a "
            "mesh do. Regrid the fields, or leave it out."
        )
    if (raster := data.cells.raster(positions)) is None and min(sizes.values()) >= NARROWEST:
        raise ValueError(
            f"{option('texture', True)} reads each field as an image, but cells that are adjacent "
            f"along {[*sizes]} are not always adjacent on the map. Sort the grid by its "
            "coordinates, fit each separate region on its own, or leave it out."
        )
    return raster


def with_textures(
    whole: Multivariate,
    data: Sequence[Data],
    steps: Steps,
    lenders: Sequence[Sequence[Lender]],
    request: Request,
) -> Multivariate:
    """The sequences are in the order of the models."""
    models = []
    for k, model in enumerate(whole.models):
        priors = {x.number: x.model.texture for x in lenders[k] if x.model.texture is not None}
        learned = Learned(None, 0)
        if (raster := raster_of(data[k])) is not None:
            examples = _examples(whole.up_to(k), data[k], steps)
            how = [*priors.values()], request.device, request.progress
            learned = fit_texture(raster, examples, model.pools, *how)
        if learned.texture is None:
            with about(whole.layout.subject(k)):
                _warn_of_none(raster, learned.tiles)
        elif learned.start is not None:
            chosen, record = [*priors][learned.start], model.record
            shares = tuple(float(number == chosen) for number in range(len(record.priors)))
            record = replace(record, borrowed={**record.borrowed, "texture": shares})
            model = replace(model, record=record)
        models.append(replace(model, texture=learned.texture))
    return replace(whole, models=tuple(models))


def _warn_of_none(raster: Raster | None, tiles: int) -> None:
    cause = (
        f"none shows clearly in {counted(tiles, 'held-out tile')}. If real fields look different, "
        f"give more or larger ones, or a {option('prior')} with texture"
    )
    if raster is None:
        cause = f"the grid is under {NARROWEST} cells across. Give a wider one"
    elif tiles < FEWEST_TILES:
        cause = "the fields hold too few values to judge any by. Give more or larger ones"
    warn(
        f"No texture was learned, since {cause}. The samples are as they would be without "
        f"{option('texture', True)}."
    )


def _examples(model: Model, data: Data, of_data: Steps) -> Examples:
    generator, (fields, cells) = stream(0), data.values.shape
    count = min(max(_REAL_VALUES // cells, _FEWEST_REAL), fields)
    rows = np.sort(generator.choice(fields, count, replace=False))
    known = np.ones((count, cells), bool) if data.gaps is None else ~data.gaps[rows]
    draws = int(np.clip(_DRAWN_VALUES // cells, *_DRAWS))
    steps = of_data.picked(of_data.segments(draws, max(draws // _SEGMENT, 1)))
    steps = steps.repeated(round(draws / len(steps)))
    drawn = Sampler(model, steps).anomalies(generator, 1)[-1]
    some = of_data[np.unique(generator.integers(fields, size=_STEPS_OF_CONTEXT))]
    levels = [np.full((len(some), cells), x) for x in (-2.0, 2.0)]
    low, high = (model.climatology.inverse(x, some).mean(axis=0) for x in levels)
    slopes = np.diff([inverse(model.margins, x, some).mean(axis=0) for x in levels], axis=0)[0]
    importance = model.cells.areas * np.maximum(slopes / slopes.mean(), _LEAST_SLOPE)
    importance = importance.clip(1e-6 * importance.mean())
    root = np.sqrt(model.cells.areas.clip(1e-6 * model.cells.areas.mean()))
    patterns = eofs(drawn * importance / root, _KEPT_EOFS).T / root
    moments = (low + high) / 2, (high - low) / 4
    reader = Reader(model, data.values.survey.span, drawn)
    real = reader.anomalies(data.values[rows], of_data[rows])
    as_read = partial(reader.again, steps=steps)
    return Examples(real, known, drawn, as_read, *moments, importance, patterns)
