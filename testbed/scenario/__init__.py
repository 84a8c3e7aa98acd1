"""What a user asks for: options, faults and the files that they come in."""

from testbed.scenario.scenario import OPTIONS, Scenario

__all__ = ["OPTIONS", "Scenario"]
