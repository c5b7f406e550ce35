"""The demo's simulated rig, in a process of its own, as a real one would be outside the computer.

It prints its ports as a line of JSON and plays until its standard input closes. Then it prints the truth.
"""

import json
import signal
import sys
from contextlib import ExitStack, suppress

import hil_sim
from hil_sim.stimulators import Emulator

# Tires within the few seconds of a demo. The tail and the hum are what a real rig adds.
MUSCLE = hil_sim.Muscle(fresh_s=1.5, tire_s=5, recover_s=1.5)
ARTIFACT = hil_sim.Artifact(tail_mv=1.5)
BACKGROUND = hil_sim.Background(mains_mv=0.05)


class _Watched(hil_sim.Simulator):
    def __init__(self, scenario: hil_sim.Scenario) -> None:
        super().__init__(scenario)
        self.truth: list[tuple[float, float]] = []

    def step(self, samples: int) -> hil_sim.Block:
        block = super().step(samples)
        self.truth += [(pulse.time_s, pulse.fatigue) for pulse in block.pulses]
        return block


def main(closed_loop: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the demo, which then closes our input
    train = None if closed_loop else hil_sim.Train()
    simulator = _Watched(
        hil_sim.Scenario(channels=2, train=train, muscle=MUSCLE, artifact=ARTIFACT, background=BACKGROUND)
    )
    with ExitStack() as stack:
        # Without sync events, so that the engine has to find the stimuli, as on most rigs.
        ports = {"emg": stack.enter_context(hil_sim.SerialDevice(simulator, sync=False)).port}
        if closed_loop:
            ports["stimulator"] = stack.enter_context(Emulator("p24", simulator)).port
        with suppress(OSError), sys.stdout:  # a demo that has failed no longer reads
            print(json.dumps(ports), flush=True)
            sys.stdin.read()
            stack.close()
            print(json.dumps(simulator.truth))


if __name__ == "__main__":
    main("--closed-loop" in sys.argv)
