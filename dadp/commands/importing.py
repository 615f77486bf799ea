"""`dadp import`."""

from argparse import Namespace

from dadp.commands.options import rule_overrides
from dadp.commands.run import say_notes
from dadp.commands.terminal import say
from dadp.importers.loading import import_model, scenario_from
from dadp.importers.writing import write_scenario
from dadp.report.tables import counted
from dadp_io.errors import InputError
from dadp_io.tables.sheets import Dialect

_OWN = "day", "days", "retail_price", "feed_in_price"


def import_(args: Namespace) -> int:
    """Write a PyPSA, pandapower or SimBench model as a scenario that can be edited."""
    settings = rule_overrides(args)
    settings |= {key: getattr(args, key) for key in _OWN if getattr(args, key) is not None}
    if args.as_tariff:
        if args.retail_price is None:
            raise InputError("--as-tariff needs the retailer's price. Add --retail-price.")
        prices = {"price": settings.pop("retail_price")}
        settings["retailer"] = prices | {"feed_in": settings.pop("feed_in_price", 0.0)}
    if args.band:
        settings["voltage"] = dict(zip(("min", "max"), args.band, strict=True))
    dialect = Dialect(args.encoding, decimal=args.decimal, owners=args.owners)
    imported = import_model(args.source, settings, dialect)
    if imported is None:
        raise InputError(
            f"{args.source}: this is no model to import. Name a PyPSA folder or .nc file, a "
            "pandapower .json, or a SimBench code such as 1-LV-rural1--2-sw."
        )
    scenario = scenario_from(imported)
    path = write_scenario(imported, args.out, args.overwrite, settings.get("ignore"))
    say_notes(scenario)
    rules = scenario.rules
    sizes = {"agent": len(scenario.participants), "line": len(rules.lines), "period": rules.periods}
    counts = ", ".join(counted(size, noun) for noun, size in sizes.items())
    say(f"Wrote {path}: {counts}. `dadp run` clears it.")
    return 0
