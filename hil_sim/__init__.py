"""The world outside the computer: stimulator, muscle, amplifier, link and faults. See docs/simulator.md."""

from hil_sim.faults import Faults
from hil_sim.lsl_device import LslDevice
from hil_sim.playback import Playback
from hil_sim.scenarios import RIGS, SCENARIOS, scenario
from hil_sim.serial_device import SerialDevice
from hil_sim.settings import (
    SHAPES,
    Amplifier,
    Artifact,
    Background,
    Change,
    Electrodes,
    Fibres,
    Joint,
    Muscle,
    Output,
    Scenario,
    Train,
)
from hil_sim.simulator import Block, Simulator, simulate
from hil_sim.trigno_device import TrignoDevice
from hil_sim.truth import TruePulse

__all__ = [
    "RIGS", "SCENARIOS", "SHAPES", "Amplifier", "Artifact", "Background", "Block", "Change", "Electrodes",
    "Faults", "Fibres", "Joint", "LslDevice", "Muscle", "Output", "Playback", "Scenario", "SerialDevice",
    "Simulator", "Train", "TrignoDevice", "TruePulse", "scenario", "simulate",
]  # fmt: skip
