"""Opening pandapower's JSON as data, and writing a grid back without its loads and plants."""

import copy
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dadp.importers.imported import cause, install, is_simbench_code, library, quiet
from dadp_io.errors import InputError
from dadp_io.host.files import read_text

_MODULES = re.compile(
    r"builtins|numpy|networkx|shapely|geojson|geopandas(\.geodataframe)?"
    r"|pandas(\.core(\.[a-z]\w*)+)?|pandapower(\.(?!test)[A-Za-z]\w*)*"
)
"""pandapower imports the module that a file names before it checks the class, so we check first."""
_GRID = "bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "shunt"
KEPT_REACTIVE = "dadp_reactive_mvar"
"""Where a bare grid keeps its buses' reactive demand for the AC check, if no band does."""
_CHARACTERISTICS = "trafo_characteristic_table", "shunt_characteristic_table"
_FIGURES = re.compile(
    r"(min_|max_)?(p_mw|e_mwh|vm_pu|loading_percent)|(ps|pz|pn_mech|p_[abc])_mw|vn_kv|sn_mva"
    r"|(soc|efficiency)_percent|cp1_eur_per_mw|cp2_eur_per_mw2|scaling|step|controllable|slack"
    r"|(q|qs|qz|q_[abc])_mvar|cos_phi|const_[zi]_[pq]_percent"
)
"""The columns that are read as numbers, beside those that pandapower's own converter reads."""


def open_grid(model: Any) -> tuple[Any, str]:
    """Return the grid of a JSON file, a SimBench code or an object, and its name in messages."""
    if not isinstance(model, Path):
        return model, "the pandapower grid"
    if is_simbench_code(model):
        return _from_simbench(model.name), model.name
    text = read_text(model)[0]
    try:
        top = json.loads(text)
        if not isinstance(top, dict) or not (top.get("_class") == "pandapowerNet" or "bus" in top):
            raise InputError(
                f"{model}: this is no scenario, and no pandapower grid. Name a .toml, .csv, .xlsx, "
                ".m or .nc file, or a .json from `pandapower.to_json`."
            )
        _check_modules(top, model)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{model}: this is not JSON ({cause(error)}). Save it again.") from None
    pandapower = library("pandapower", "pandapower", str(model))
    if not hasattr(pandapower.io_utils, "DeserializationNotAllowed"):
        raise InputError(
            f"{model}: pandapower {pandapower.__version__} would run any code that a file names. "
            f"{install('pandapower')}"
        )
    try:
        with quiet():
            net = pandapower.from_json_string(text, convert=True)
            for table in _GRID:
                net[table].columns  # noqa: B018  (a table that did not load is still text)
    except Exception as error:  # it passes on those of json, pandas and its own classes
        raise InputError(
            f"{model}: pandapower cannot read this grid ({cause(error)}). Save it again with "
            "`pandapower.to_json`."
        ) from None
    return net, str(model)


def _from_simbench(code: str) -> Any:
    simbench = library("simbench", "pandapower", code)
    if code not in simbench.collect_all_simbench_codes():
        raise InputError(f"{code}: SimBench has no such grid. Name one such as 1-LV-rural1--2-sw.")
    with quiet():
        net = simbench.get_simbench_net(code)
    net.name = code
    return net


def _check_modules(value: Any, path: Path) -> None:
    """Tables are JSON inside JSON, and their cells may be objects again."""
    if isinstance(value, dict):
        module, content = value.get("_module", "builtins"), value.get("_object")
        is_file = isinstance(content, str) and content.endswith(".json")
        if is_file or not _MODULES.fullmatch(str(module)):
            raise InputError(
                f"{path}: it would load {content if is_file else module!s:.60}, and dadp reads a "
                "grid only as data. Save it without that object."
            )
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check_modules(item, path)
    elif isinstance(value, str) and ("_module" in value or "\\u" in value):
        try:
            inner = json.loads(value)
        except ValueError:
            # pandas reads some text that is not strictly JSON, so this cannot be passed over.
            if value.lstrip().startswith(("{", "[")):
                raise
        else:
            _check_modules(inner, path)


def check_cells(net: Any, table: str, source: str, needed: Collection[str] = ()) -> None:
    """Refuse a table that lacks a needed column, or has a word in place of a number."""
    frame = net[table]
    for column in needed:
        if len(frame) and column not in frame:
            raise InputError(f"{source}: its table `{table}` has no column `{column}`. Add it.")
    for column in filter(_FIGURES.fullmatch, map(str, frame.select_dtypes(exclude="number"))):
        for index, cell in frame[column].dropna().items():
            try:
                float(cell)
            except (TypeError, ValueError):
                raise InputError(
                    f"{source}, {table} {index}: `{column}` is {cell!r:.60}, which is no number. "
                    "Correct it."
                ) from None


def bare_grid(net: Any) -> Any:
    """Return a copy with only what is public. Generators and shunts stay, for reactive power."""
    pandapower = library("pandapower", "pandapower", "the grid")
    bare = pandapower.create_empty_network(sn_mva=net.sn_mva, f_hz=net.f_hz, add_stdtypes=False)
    for table in (*_GRID, *(table for table in (*_CHARACTERISTICS, KEPT_REACTIVE) if table in net)):
        bare[table] = copy.deepcopy(net[table])
    for table in ("ext_grid", "gen", "shunt"):
        private = [c for c in bare[table] if c.endswith("_mw") or c in ("sn_mva", "profile")]
        bare[table] = bare[table].drop(columns=private).assign(p_mw=0.0)
    bare.gen["sn_mva"] = float("nan")
    bare.user_pf_options = {}
    return bare
