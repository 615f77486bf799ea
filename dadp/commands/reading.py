"""The options that say how a table, or another tool's model, is read."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any


def add_table_options(parser: ArgumentParser) -> None:
    """Add the options for an ambiguous table, and for another tool's list of plants or loads."""
    group = parser.add_argument_group("for a table that is ambiguous by itself")
    group.add_argument("--decimal", choices=("point", "comma"))
    group.add_argument("--separator", help="a character, or tab")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the name of a workbook's sheet")
    group = parser.add_argument_group("for another tool's list of plants or loads")
    group.add_argument("--role", choices=("esp", "la"), help="of rows that do not give theirs")
    group.add_argument(
        "--column",
        type=_pair,
        action="append",
        dest="columns",
        metavar="KEY=HEADING",
        help="read a column as max, n, name or another key; a number stands for all rows, and "
        "nothing for no column; repeatable",
    )
    group.add_argument(
        "--fuel-price",
        type=_price,
        action="append",
        dest="fuel_prices",
        metavar="FUEL=PRICE",
        help="for a list with efficiencies or heat rates; co2 prices emissions; repeatable",
    )


def add_model_options(parser: ArgumentParser) -> None:
    """Add --owners and --ignore, which apply to another tool's model."""
    parser.add_argument(
        "--owners",
        metavar="COLUMN",
        help="make one agent of the plants that share this column and a node, in a plant list or "
        "a PyPSA network; bus takes all that is at a bus",
    )
    parser.add_argument(
        "--ignore",
        action="append",
        metavar="KIND",
        help="go on without what a PyPSA or pandapower model was refused for; repeatable",
    )


def add_import_options(parser: ArgumentParser) -> None:
    """Add the source and the options of `dadp import`."""
    add = parser.add_argument
    add(
        "source",
        type=Path,
        help="a PyPSA folder or .nc file, a pandapower .json, or a SimBench code",
    )
    add("--out", type=Path, metavar="DIR", required=True)
    add("--overwrite", "--force", action="store_true", help="replace an earlier import in --out")
    add_model_options(parser)
    add = parser.add_argument_group("for PyPSA's CSV files, where they are ambiguous").add_argument
    add("--decimal", choices=("point", "comma"))
    add("--encoding", help="such as cp1250")
    add = parser.add_argument_group("for a village on a pandapower or SimBench grid").add_argument
    add("--retail-price", type=float, metavar="PRICE", help="at which a retailer sells a kWh")
    add("--feed-in-price", type=float, metavar="PRICE", help="at which it buys one")
    add("--as-tariff", action="store_true", help="let the ETC hold those prices, and no agent")
    add("--day", metavar="YYYY-MM-DD", help="the first day of its profiles; SimBench's are of 2016")
    add("--days", type=int, metavar="N", help="default: 1")
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="of the voltage, in per unit (default: the buses' own limits)",
    )


def table_settings(args: Namespace) -> dict[str, Any]:
    """Return the options that were given for a table, as the arguments of a `Dialect`."""
    single = "encoding", "separator", "decimal", "sheet", "role", "owners"
    return {key: getattr(args, key, None) for key in single} | {
        key: dict(getattr(args, key, None) or ()) or None for key in ("columns", "fuel_prices")
    }


def _pair(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not sign:
        raise ArgumentTypeError(f"{text!r} has no =. Write it like max=p_nom.")
    return key.strip(), value.strip()


def _price(text: str) -> tuple[str, float]:
    fuel, _, price = text.rpartition("=")
    try:
        return fuel.strip(), float(price if fuel else "")
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is no fuel with a price. Write it like gas=32."
        ) from None
