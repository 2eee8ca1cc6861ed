"""Write what xsdba's quantile delta mapping makes of each case in a folder.

It runs in xsdba's own environment, which has no xtm. Rain is mapped by ratios, with small values
jittered and the share of dry days adapted, as xsdba's documentation advises.
"""

import sys
from pathlib import Path

import xarray as xr
import xsdba

for path in Path(sys.argv[1]).glob("*.in.nc"):
    case = xr.load_datatree(path)
    observed, past, future = (case[name]["values"] for name in ("observed", "past", "future"))
    options = {"kind": "+"}
    if observed.attrs["units"] == "mm/d":
        options = {"kind": "*", "adapt_freq_thresh": "0.1 mm/d"}
        observed, past, future = (
            xsdba.processing.jitter_under_thresh(x, "0.01 mm/d") for x in (observed, past, future)
        )
    mapping = xsdba.QuantileDeltaMapping.train(observed, past, nquantiles=50, **options)
    mapped = mapping.adjust(future, interp="linear").transpose(*future.dims)
    mapped.drop_attrs().to_netcdf(str(path).replace(".in.", ".out."))
