"""Stations in a table, one row for each observation, as arrays along time and station."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import sheets
from xtm.labels.frame import Frame
from xtm.labels.observed import columns
from xtm.labels.observed.columns import Labels
from xtm.labels.observed.times import steps_of
from xtm.labels.time.timeline import Timeline
from xtm.labels.variables.layout import Fields, Layout
from xtm.notices import label_of, option, warn

_STATION, _ERROR = "xtm_station", "xtm_error_"
_VALUE = "values?|obs|observed|observations?"
_KIND = "var|element|param(eter)?|quantity|datatype"
_NO_VALUE = r"|unnamed:_\d+|index|elev\w*|alt(itude)?|height|z"


@dataclass(frozen=True)
class Stations:
    """Reads tables for a model, of which `frame` is any quantity's."""

    layout: Layout
    frame: Frame
    timeline: Timeline | None

    def read(self, path: Path) -> pd.DataFrame:
        """A CSV file, as text."""

        def is_header(cells: Any) -> bool:
            labels = self._labels(dict.fromkeys(cells))
            by_name = labels.station and len(self.frame.positions.dims) == 1
            return None not in (labels.x, labels.y) or bool(by_name)

        return sheets.read_sheet(path, is_header, self._hint)

    def gathered(self, data: Any, error: Any) -> tuple[Any, Any]:
        """The observations and their errors as arrays, if they are a table; else as they are."""
        if not (isinstance(data, pd.DataFrame) or self._is_table(data)):
            return data, error
        names = [variable.name for variable in self.layout.variables]
        errors = dict(error) if isinstance(error, Mapping) else dict.fromkeys(names, error)
        table, attrs = _flat(data, errors)
        labels = self._labels(table)
        of_errors = {
            name: _column(table, own, option("error"))
            if isinstance(own, str)
            else f"{_ERROR}{name}"
            for name, own in errors.items()
            if isinstance(own, str) or f"{_ERROR}{name}" in table
        }
        table, of_values = self._with_values(
            table, labels, {*of_errors.values(), *getattr(data, "dims", ())}
        )
        table, units = _observed_rows(table, labels, [*of_values.values()])
        indexes, coords = self._places(table, labels, attrs)
        arrays = {}
        for variable in (v for v in self.layout.variables if v.name in of_values):
            header, name = of_values[variable.name], variable.name
            dims = [d for d in indexes if d in variable.levels or d not in self._level_dims]
            values = columns.values_of(table[header])
            at = {dim: indexes[dim] for dim in dims}
            own = ({"units": units[header]} if units[header] else {}) | attrs.get(header, {})
            _require_one_value(table, at, values, header)
            arrays[name] = _spread(values, at, coords, values).assign_attrs(own)
            if name in of_errors:
                sds = columns.values_of(table[of_errors[name]])
                errors[name] = _spread(sds, at, coords, values)
        return self._as_fields(arrays), errors

    @property
    def _hint(self) -> str:
        x, y = self.frame.positions.coords if self.frame.positions.planar else ("lon", "lat")
        time = "" if self.timeline is None else ", one for the time"
        values = " or ".join(repr(v.name or "value") for v in self.layout.variables)
        return f"Give it columns named {y!r} and {x!r}{time}, and one for {values}."

    @property
    def _level_dims(self) -> set[Hashable]:
        return {dim for variable in self.layout.variables for dim in variable.levels}

    def _labels(self, headers: Any) -> Labels:
        return Labels.of(headers, self.frame.positions, self.timeline and self.timeline.dim)

    def _is_table(self, data: Any) -> bool:
        """Whether an xarray object still has the form, or the headers, of a table."""
        if not isinstance(data, xr.Dataset | xr.DataArray):
            return False
        variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
        try:
            labels = self._labels(variables)
        except ValueError:  # several pairs of positions, as on a staggered grid
            return False
        times = {dim for header in labels.time for dim in variables[header].dims}
        places = {dim for n in (labels.x, labels.y) if n in variables for dim in variables[n].dims}
        if labels.x is None or labels.y is None or min(len(places), len(places - times)) > 1:
            return False
        if self.timeline is not None and times:
            is_dataset, dim = isinstance(data, xr.Dataset), self.timeline.dim
            if dim not in data.dims or places == {dim}:
                if times & places or is_dataset:
                    return True
            elif is_dataset and dim in places and variables[labels.x].isnull().any():
                return True  # padded where a station has no row
        levels = [dim for dim in self._level_dims if dim in variables]
        return any(not places.isdisjoint(variables[dim].dims) for dim in levels) or (
            isinstance(data, xr.Dataset)
            and len(data.dims) <= 2
            and not any(variable.name in data for variable in self.layout.variables)
        )

    def _with_values(
        self, table: pd.DataFrame, labels: Labels, taken: set[Hashable]
    ) -> tuple[pd.DataFrame, dict[Any, Hashable]]:
        """And the column of each variable. A column `variable` may say what the values are."""
        names, taken = [v.name for v in self.layout.variables], {*taken, labels.x, labels.y}
        taken |= {*labels.station, *labels.time, *self._level_dims}
        free = [header for header in table if header not in taken]
        value, kind = columns.named(free, "value", _VALUE), columns.named(free, "variable", _KIND)
        if value is not None and kind is not None and names != [None]:
            each = {x: table[value].where(table[kind] == x) for x in table[kind].dropna().unique()}
            if not any(columns.named(each, name) for name in names):
                raise ValueError(
                    f"By its column {kind!r}, the table holds {[*each]}, but the model's variables "
                    f"are {names}. Give its rows those names."
                )
            table, free = pd.concat([table, pd.DataFrame(each)], axis=1), [*each]
        found = {n: own for n in names if n is not None and (own := columns.named(free, n))}
        if not found and len(names) == 1:
            free = [x for x in free if not columns.matching([x], _NO_VALUE)]
            numeric = [x for x in free if np.isfinite(sheets.numbers(table[x])).any()]
            if value is not None or len(numeric) == 1:
                found = {names[0]: numeric[0] if value is None else value}
            if found and value is None and names != [None]:
                warn(
                    f"The table has no column {names[0]!r}, so {numeric[0]!r}, its only other "
                    "numbers, is taken for it. To be sure, give the right column that name."
                )
        if not found:
            raise ValueError(f"Of {[*table]}, no column is plainly the values. {self._hint}")
        return table, found

    def _places(
        self, table: pd.DataFrame, labels: Labels, attrs: Mapping[Any, Any]
    ) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, xr.Variable]]:
        """Each row's index along time, any levels and the stations; and the coordinates."""
        indexes, coords = dict[Hashable, np.ndarray](), dict[Hashable, xr.Variable]()
        if (timeline := self.timeline) is not None:
            if not labels.time:
                raise ValueError(f"The model is of runs, and the table has no times. {self._hint}")
            indexes[timeline.dim], coords[timeline.dim] = steps_of(
                table[labels.time], timeline, attrs.get(labels.time[0], {})
            )
        elif labels.time and (count := len(table[labels.time].drop_duplicates())) > 1:
            raise ValueError(
                f"The stations have {count:,} different times in {labels.time[0]!r}, but the model "
                "is of single fields. Keep the rows of one time; or drop that column, if they are "
                "to count as simultaneous."
            )
        for dim in self._level_dims:
            if (header := columns.named(table, dim)) is not None:
                numbers = sheets.numbers(table[header])
                own = table[header].to_numpy() if np.isnan(numbers).all() else numbers
                indexes[dim], distinct = pd.factorize(own)
                coords[dim] = xr.Variable((dim,), distinct, attrs.get(header))
        x, y = self._positions(table, labels)
        names = (table[header].astype(str) for header in labels.station)
        indexes[_STATION], _ = pd.factorize(pd.MultiIndex.from_arrays([x, y, *names]))
        first = np.unique(indexes[_STATION], return_index=True)[1]
        grid = self.frame.positions
        for name, header, values, units in zip(
            grid.coords, labels[:2], (x, y), ("degrees_east", "degrees_north"), strict=True
        ):
            stated = columns.name_and_units(header)[1] if grid.planar else units
            coords[name] = xr.Variable(
                _STATION, values[first], {"units": stated} | attrs.get(header, {})
            )
        return indexes, coords

    def _positions(self, table: pd.DataFrame, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """A model of stations knows them by their names."""
        if labels.x is not None and labels.y is not None:
            return columns.positions_of(table, labels.x), columns.positions_of(table, labels.y)
        grid = self.frame.positions
        if not labels.station or len(grid.dims) > 1 or grid.dims[0] not in self.frame.coords:
            raise ValueError(f"The table has no positions among {[*table]}. {self._hint}")
        known = {label_of(name): k for k, name in enumerate(self.frame.coords[grid.dims[0]].values)}
        at = (cells := table[labels.station[0]]).map(lambda name: known.get(label_of(name), -1))
        sheets.require(at.to_numpy(int) >= 0, cells, "a station of the model", columns.TABLE)
        return grid.x.values[at.to_numpy(int)], grid.y.values[at.to_numpy(int)]

    def _as_fields(self, arrays: Mapping[Any, xr.DataArray]) -> Fields:
        if self.layout.carried is not None:
            return xr.Dataset(arrays)
        ((name, da),) = arrays.items()
        return da.rename(name)


def _flat(data: Any, errors: Mapping[Any, Any]) -> tuple[pd.DataFrame, dict[Any, Any]]:
    """With a column for each index and for each array of errors; and the columns' attributes."""
    arrays = {
        f"{_ERROR}{n}": x for n, x in errors.items() if isinstance(x, pd.Series | xr.DataArray)
    }
    if isinstance(data, pd.DataFrame):
        own = {n: x.to_series() if isinstance(x, xr.DataArray) else x for n, x in arrays.items()}
        table, attrs = data.assign(**own), {}
    else:
        ds = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
        table, attrs = (
            ds.assign(arrays).to_dataframe(),
            {n: v.attrs for n, v in ds.variables.items()},
        )
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has two columns named {twice!r}. Give each its own name.")
    if table.index.name == sheets.LINE:
        return table, attrs
    levels = [name for name in table.index.names if name is not None and name not in table]
    if (
        isinstance(table.index, pd.DatetimeIndex)
        and table.index.name is None
        and "time" not in table
    ):
        table, levels = table.rename_axis("time"), ["time"]
    return table.reset_index(levels).reset_index(drop=True), attrs


def _column(table: pd.DataFrame, name: str, what: str) -> Hashable:
    if (found := columns.named(table, name)) is None:
        raise ValueError(f"{what} names {name!r}, but the table's columns are {[*table]}.")
    return found


def _observed_rows(
    table: pd.DataFrame, labels: Labels, headers: list[Hashable]
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """Those that hold a value; and the units that a header, a column or the first row states."""
    units = {header: columns.units_in(columns.name_and_units(header)[1]) for header in headers}
    if labels.y is not None and len(table):
        first = table[[labels.y, *headers]].iloc[0]
        if np.isnan(sheets.numbers(first)).all() and not any(map(str.isdigit, str(first.iloc[0]))):
            units = {x: columns.units_in(str(first[x])) or units[x] for x in headers}
            table = table[1:]
    present = {header: ~sheets.is_absent(table[header]) for header in headers}
    if (column := columns.named(table, "units", "unit")) is not None:
        for header in headers:
            cells = table[column][present[header] & ~sheets.is_absent(table[column])]
            if len(found := [*map(str, cells.unique())]) > 1:
                raise ValueError(f"{header!r} is in several units, {found}. Convert it to one.")
            units[header] = found[0] if found else units[header]
    if not (table := table[np.any([*present.values()], axis=0)]).size:
        raise ValueError(f"The table has no value in {headers}. Check how it was selected.")
    return table, units


def _require_one_value(
    table: pd.DataFrame, at: Mapping[Hashable, np.ndarray], values: np.ndarray, header: Hashable
) -> None:
    keys = pd.DataFrame(np.transpose([*at.values()]), table.index).assign(value=values)
    keys = keys[~np.isnan(values)].drop_duplicates().drop(columns="value")
    if (twice := keys.duplicated()).any():
        same = keys.index[(keys == keys[twice].iloc[0]).all(axis=1)]
        rows = "Lines" if table.index.name == sheets.LINE else "Rows"
        raise ValueError(
            f"{rows} {same[0]} and {same[1]} of the table give one station different values of "
            f"{header!r} in one step of the model. Average them; or, if they are two instruments, "
            "tell them apart in a column station."
        )


def _spread(
    cells: np.ndarray,
    at: Mapping[Hashable, np.ndarray],
    coords: Mapping[Hashable, xr.Variable],
    values: np.ndarray,
) -> xr.DataArray:
    """The `cells` of the rows that have `values`."""
    rows = ~np.isnan(values) & (np.min([*at.values()], axis=0) >= 0)
    array = np.full([index.max() + 1 for index in at.values()], np.nan)
    array[tuple(index[rows] for index in at.values())] = cells[rows]
    own = {name: coord for name, coord in coords.items() if coord.dims[0] in at}
    return xr.DataArray(array, own, [*at])
