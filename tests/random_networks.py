"""Seeded PyPSA networks that use every attribute which the importer reads."""

import numpy as np
import pypsa

from dadp.bench.pypsa_day import optimise

PERIODS = 6
pypsa.options.general.allow_network_requests = False


def random_network(seed, islands=1):
    """Several islands make one network, since PyPSA takes a second to build any model."""
    rng, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(range(PERIODS))
    maker = _Maker(rng, float(rng.choice([0.5, 1.0, 3.0])))
    network.snapshot_weightings = network.snapshot_weightings * maker.hours
    for island in range(islands):
        maker.island(f"i{island} ")
    maker.add_to(network)
    return network


def solved(network):
    """A copy that PyPSA has solved. Release 1.2 fails on ramps beside inactive components."""
    copy = network.copy()
    for kind in ("Generator", "Link", "Line"):
        static = copy.c[kind].static
        copy.remove(kind, static.index[~static.active])
    optimise(copy)
    return copy


class _Maker:
    def __init__(self, rng, hours):
        self.rng, self.hours, self.rows = rng, hours, {}

    def add(self, kind, **attributes):
        """Names repeat across components."""
        rows = self.rows.setdefault(kind, {})
        name = attributes.pop("name", f"c{len(rows)}")
        rows[name] = attributes
        return name

    def add_to(self, network):
        """In one call for each component, which is much quicker."""
        for kind, rows in self.rows.items():
            defaults, columns = network.c[kind].defaults.default, {}
            for key in dict.fromkeys(key for row in rows.values() for key in row):
                default = defaults.get(key, "" if key.startswith("bus") else 1.0)
                values = [row.get(key, default) for row in rows.values()]
                columns[key] = [default if np.ndim(v) else v for v in values]
            network.add(kind, list(rows), **columns)
            for name, row in rows.items():
                for key in (key for key, value in row.items() if np.ndim(value)):
                    network.c[kind].dynamic[key][name] = row[key]

    def number(self, low, high):
        return float(self.rng.uniform(low, high))

    def series(self, low, high):
        return self.rng.uniform(low, high, PERIODS) if self.maybe(0.5) else self.number(low, high)

    def maybe(self, share):
        return self.rng.random() < share

    def some(self, share=0.3, **attributes):
        return {key: value for key, value in attributes.items() if self.maybe(share)}

    def set_point(self, value):
        return np.where(np.arange(PERIODS) == self.rng.integers(2, PERIODS), value, np.nan)

    def island(self, prefix):
        levels = {"a": 380.0, "b": 380.0, "c": 380.0, "d": 110.0, "e": 110.0}
        ac = [self.add("Bus", name=prefix + name, v_nom=kv) for name, kv in levels.items()]
        dc = [self.add("Bus", name=prefix + name, v_nom=200.0, carrier="DC") for name in "xyz"]
        heat, gas = (self.add("Bus", name=prefix + name, carrier=name) for name in ("heat", "gas"))
        buses = [*ac, *dc, heat, gas]
        for bus in buses:
            # A dear plant and a dear sink keep every network feasible.
            self.add("Generator", bus=bus, p_nom=900, marginal_cost=self.series(150, 300))
            self.add("Generator", bus=bus, p_nom=900, sign=-1, marginal_cost=self.series(20, 60))
            self.add("Load", bus=bus, p_set=self.series(-10, 70), **self.some(0.1, sign=1.0))
        self.branches(ac, dc)
        for _ in range(8):
            self.generator(self.rng.choice(buses))
        for start, end in ((ac[0], dc[0]), (dc[1], ac[3]), (ac[4], ac[1])):
            self.link(start, end, self.series(0.8, 1) if self.maybe(0.6) else 1.0)
        self.link(ac[3], heat, self.series(0.9, 3.5))
        self.link(gas, ac[4], 0.4, bus2=heat, efficiency2=self.series(0.3, 0.5))
        self.link(ac[2], heat, -0.5, marginal_cost=-self.number(50, 200))
        rates = {"rate0": self.series(-2, -1), "rate1": self.series(0.5, 1.5)}
        self.add("Process", bus0=ac[1], bus1=gas, p_nom=30, marginal_cost=1.5, **rates)
        for _ in range(2):
            self.storage_unit(self.rng.choice(buses))
            self.store(self.rng.choice(buses))

    def branches(self, ac, dc):
        def rating():
            return {"s_nom": self.number(30, 120)} | self.some(s_max_pu=self.series(0.5, 1))

        typed = {"type": "Al/St 240/40 4-bundle 380.0", "length": 90.0, "num_parallel": 2.0}
        self.add("Line", bus0=ac[0], bus1=ac[1], **typed, **rating())
        for start, end in ((1, 2), (2, 0), (3, 4)):
            angle = self.some(v_ang_max=self.number(0.3, 3))
            self.add(
                "Line", bus0=ac[start], bus1=ac[end], x=self.number(5, 30), **rating(), **angle
            )
        for start, end in ((0, 1), (1, 2), (2, 0)):
            self.add("Line", bus0=dc[start], bus1=dc[end], r=self.number(1, 5), x=1.0, **rating())
        self.add("Line", bus0=ac[1], bus1=ac[4], x=9.0, s_nom=50.0, active=False)
        taps = {"type": "160 MVA 380/110 kV", "tap_position": int(self.rng.integers(-5, 6))}
        self.add("Transformer", bus0=ac[0], bus1=ac[3], **taps, s_max_pu=self.series(0.3, 0.8))
        taps = self.some(0.6, tap_ratio=self.number(0.9, 1.1), phase_shift=self.number(-2, 2))
        self.add("Transformer", bus0=ac[2], bus1=ac[4], x=0.1, r=0.01, **taps, **rating())

    def dispatch(self):
        return self.some(
            ramp_limit_up=self.series(0.2, 0.5),
            ramp_limit_down=self.series(0.2, 0.5),
            p_init=10.0,
        ) | self.some(0.1, active=False)

    def generator(self, bus):
        size = self.number(40, 100)
        own = {"p_nom": size, "marginal_cost": self.series(-5, 80)} | self.dispatch()
        if self.maybe(0.25):
            own |= {"p_min_pu": self.series(-0.8, 0.1)}
        elif self.maybe(0.3) and own.get("active", True):
            total = size * PERIODS * self.hours
            own |= self.some(0.7, e_sum_min=0.2 * total, e_sum_max=0.4 * total)
        own |= self.some(0.5, p_max_pu=self.series(0.6, 1))
        own |= self.some(0.15, sign=self.rng.choice([-1.0, 0.5]), p_set=self.set_point(0.3 * size))
        self.add("Generator", bus=bus, **own)

    def link(self, start, end, efficiency, **more):
        own = {"p_nom": self.number(30, 80), "efficiency": efficiency} | self.dispatch()
        own |= self.some(0.5, p_min_pu=self.series(-1, 0.1), marginal_cost=self.series(-1, 5))
        own |= self.some(0.2, p_max_pu=self.series(0.6, 1), p_set=self.set_point(9.0))
        self.add("Link", bus0=start, bus1=end, **own | more)

    def storage(self):
        return self.some(
            0.4,
            standing_loss=self.series(0, 0.05),
            marginal_cost=self.series(-1, 4),
            marginal_cost_storage=self.series(-0.2, 0.5),
        ) | self.some(0.2, p_set=self.set_point(1.0))

    def storage_unit(self, bus):
        own = self.storage() | self.some(
            0.5,
            efficiency_store=self.series(0.8, 1),
            efficiency_dispatch=self.series(0.8, 1),
            p_min_pu=self.series(-1, -0.5),
            p_max_pu=self.series(0.5, 1),
            inflow=self.series(-2, 30),
            spill_cost=self.series(0, 30),
            state_of_charge_initial=self.number(0, 90),
            state_of_charge_set=self.set_point(self.number(10, 20)),
            cyclic_state_of_charge=True,
        )
        if "state_of_charge_set" in own:
            own.pop("p_set", None)
        self.add("StorageUnit", bus=bus, p_nom=self.number(40, 60), max_hours=2.0, **own)

    def store(self, bus):
        own = self.storage() | self.some(
            0.4,
            e_min_pu=self.series(-0.5, 0.2),
            e_max_pu=self.series(0.6, 1),
            e_initial=self.number(0, 100),
            e_set=self.set_point(25.0),
            e_cyclic=True,
        )
        self.add("Store", bus=bus, e_nom=self.number(60, 100), **own)
