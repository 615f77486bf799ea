"""What an agent owns, as parts of one convex programme over an auction's periods.

A device is one file. Its `keys.Spec` declares and checks its keys, and its `programme.Device`
adds quantities and rows and reads its schedule back. `agents.participant.DEVICES` names them.

programme   the programme, and what a device is
portfolio   all of a participant's devices together
keys        how a device declares its keys
names       what devices are called
curve       the keys of a value or cost curve
demand      what an LA uses
plant       a plant, with or without a ramp
chp         combined heat and power
store       a battery, a reservoir or a heat store
car, trips  an electric car, and when it is away
heating     a building's comfort, and `recovery` for one that has gone cold
heat_pump   a heat pump
connection  limits and a fee on a party's net power
measured    measured levels and temperatures
"""
