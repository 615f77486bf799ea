"""Strategies that a Python caller gives to a scenario's agents."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from agents.custom import Strategy, StrategyFile
from dadp_io.errors import InputError
from dadp_io.fields import Fields, suggest
from deploy.scenario.assembly import Scenario

Strategies = Mapping[str, Strategy | str]
"""By the agents' names: something to call, or "file.py:name"."""


def with_strategies(scenario: Scenario, strategies: Strategies | None) -> Scenario:
    """Return the scenario with these in place of any that its agents name."""
    if strategies is None:
        return scenario
    if not isinstance(strategies, Mapping):
        raise InputError('`strategies` is a dict by agent, such as {"coal": withhold}.')
    agents = {own.name: own for own in scenario.participants}
    fields = Fields(dict(strategies), "`strategies`")
    for name, given in strategies.items():
        if name not in agents:
            fields.fault(str(name), f"is no agent's name. {suggest(str(name), agents, 'They are')}")
        elif isinstance(given, str):
            agents[name] = replace(agents[name], strategy=StrategyFile.read(fields, name, Path()))
        elif isinstance(given, type):
            fields.fault(name, f"is a class. Give an object of it, as in {given.__name__}().")
        elif callable(given):
            agents[name] = replace(agents[name], strategy=given)
        else:
            fields.fault(name, f"is {given!r:.60}. Give a function of `period` and `past`.")
    fields.check()
    return replace(scenario, participants=tuple(agents.values()))


def objects_of(scenario: Scenario) -> dict[str, Strategy]:
    """Return the strategies that are objects of this process, and so in no file."""
    return {own.name: own.strategy for own in scenario.participants if callable(own.strategy)}


def check_travels(scenario: Scenario) -> None:
    """Refuse a scenario whose agents cannot run in other processes."""
    if objects := objects_of(scenario):
        name = next(iter(objects))
        raise InputError(
            f"{name}'s strategy is an object of this process, which no other process can call. "
            f'Put it in a file and give it as "file.py:name", or run in this process.',
            code="strategy",
        )
