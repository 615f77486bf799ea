"""The ledger's tables, and the steps from each of its formats to the next."""

FORMAT = 4
APPLICATION = int.from_bytes(b"dadp")

SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = 1;
CREATE TABLE market (id BLOB NOT NULL);
CREATE TABLE auctions (
    period INTEGER PRIMARY KEY, rounds INTEGER, seconds REAL, absent TEXT, start TEXT);
CREATE TABLE markets (
    period INTEGER, carrier TEXT, status TEXT, price REAL, volume REAL, budget_micro INTEGER,
    notes TEXT, residuals TEXT, PRIMARY KEY (period, carrier));
CREATE TABLE trades (
    period INTEGER, carrier TEXT, name TEXT, role TEXT, quantity REAL, weight REAL, bid REAL,
    unit_price REAL, fee REAL, payment_micro INTEGER, PRIMARY KEY (period, carrier, name));
CREATE TABLE awards (
    name TEXT, period INTEGER, award BLOB, binding_bid BLOB, PRIMARY KEY (name, period));
CREATE TABLE books (
    period INTEGER, attempt INTEGER, carrier TEXT, names TEXT,
    PRIMARY KEY (period, attempt, carrier));
CREATE TABLE trace (
    period INTEGER, attempt INTEGER, round INTEGER, carrier TEXT, price REAL, mu REAL, omega REAL,
    supply_told REAL, demand_told REAL, demand REAL, supply REAL, balance_residual REAL,
    price_residual REAL, weights TEXT, PRIMARY KEY (period, round, carrier));
CREATE TABLE farewells (name TEXT PRIMARY KEY, period INTEGER);
"""
MIGRATIONS = {
    2: """
ALTER TABLE auctions ADD first_period INTEGER;
UPDATE auctions SET first_period = period;
ALTER TABLE trades ADD node TEXT;
CREATE TABLE nodes (period INTEGER, node TEXT, price REAL, PRIMARY KEY (period, node));
CREATE TABLE lines (
    period INTEGER, name TEXT, from_node TEXT, to_node TEXT, flow REAL, flow_limit REAL,
    price REAL, PRIMARY KEY (period, name));
CREATE TABLE iterations (
    period INTEGER, attempt INTEGER, iteration INTEGER, gap REAL, balance_residual REAL,
    price_residual REAL, PRIMARY KEY (period, attempt, iteration));
CREATE TABLE admissions (name TEXT PRIMARY KEY, period INTEGER);
INSERT INTO admissions SELECT name, min(period) FROM awards GROUP BY name;
CREATE TABLE doubt (why TEXT);
CREATE TABLE losses (name TEXT PRIMARY KEY, after INTEGER);
""",
    3: """
ALTER TABLE auctions ADD left_out TEXT;
ALTER TABLE auctions ADD advice TEXT;
CREATE TABLE cards (fingerprint TEXT PRIMARY KEY, name TEXT, period INTEGER, intake INTEGER);
CREATE TABLE suspects (name TEXT PRIMARY KEY);
ALTER TABLE lines ADD loss REAL DEFAULT 0.0;
ALTER TABLE lines ADD cost REAL DEFAULT 0.0;
ALTER TABLE lines ADD outputs REAL DEFAULT 0.0;
CREATE TABLE voltages (period INTEGER, node TEXT, voltage REAL, PRIMARY KEY (period, node));
CREATE TABLE zones (period INTEGER, zone TEXT, price REAL, PRIMARY KEY (period, zone));
""",
    4: """
ALTER TABLE trace ADD target_residual REAL;
ALTER TABLE trace ADD stage TEXT;
ALTER TABLE trace ADD side TEXT;
ALTER TABLE trace ADD atc INTEGER;
ALTER TABLE trace ADD weighting INTEGER;
ALTER TABLE trace ADD admm INTEGER;
CREATE TABLE retailer (
    period INTEGER PRIMARY KEY, price REAL, feed_in REAL, repeated INTEGER, node_price REAL,
    quantity REAL, payment_micro INTEGER);
CREATE TABLE skipped (period INTEGER PRIMARY KEY, cause TEXT);
CREATE TABLE emissions (period INTEGER PRIMARY KEY, cap REAL, total REAL, price REAL);
CREATE TABLE heat_nodes (period INTEGER, node TEXT, price REAL, PRIMARY KEY (period, node));
CREATE TABLE heat_zones (period INTEGER, zone TEXT, price REAL, PRIMARY KEY (period, zone));
CREATE TABLE heat_lines (
    period INTEGER, name TEXT, from_node TEXT, to_node TEXT, flow REAL, flow_limit REAL,
    price REAL, loss REAL, cost REAL, outputs REAL, PRIMARY KEY (period, name));
""",
}
"""To each format from the one before. A ledger that is only read stays as it is."""
