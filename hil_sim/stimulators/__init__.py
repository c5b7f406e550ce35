"""Emulated stimulators, with their watchdogs and errors, whose output drives the simulated muscle."""

from hil_sim.stimulators.base import Change, Stimulator
from hil_sim.stimulators.emulator import KINDS, Emulator
from hil_sim.stimulators.native import RtemgStimulator

__all__ = ["KINDS", "Change", "Emulator", "RtemgStimulator", "Stimulator"]
