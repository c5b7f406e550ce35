"""The demo's simulated rig, in a process of its own, as a real one would be outside the computer.

It prints its ports as a line of JSON and plays until its standard input closes. Then it prints the truth.
"""

import dataclasses
import json
import signal
import sys
from contextlib import ExitStack, suppress

import hil_sim
from hil_sim.stimulators import Emulator

# Tires within the few seconds of a demo. The tail and the hum are what a real rig adds.
MUSCLE = hil_sim.Muscle(fresh_s=1.5, tire_s=5, recover_s=1.5)
# In bursts it works for a fraction of the time, so it has to recover more slowly to tire at all.
BURST_MUSCLE = hil_sim.Muscle(fresh_s=3, tire_s=4, recover_s=30)
ARTIFACT = hil_sim.Artifact(tail_mv=1.5)
BACKGROUND = hil_sim.Background(mains_mv=0.05)


class _Watched(hil_sim.Simulator):
    def __init__(self, scenario: hil_sim.Scenario) -> None:
        super().__init__(scenario)
        self.truths: list[list[tuple[float, float]]] = [[] for _ in range(self.outputs)]

    def step(self, samples: int) -> hil_sim.Block:
        block = super().step(samples)
        for pulse in block.pulses:
            self.truths[pulse.output].append((pulse.time_s, pulse.fatigue))
        return block


def _scenario(muscles: int) -> hil_sim.Scenario:
    """With none, one muscle is stimulated by a train of its own."""
    if muscles <= 1:
        train = None if muscles else hil_sim.Train()
        return hil_sim.Scenario(
            channels=2, train=train, muscle=MUSCLE, artifact=ARTIFACT, background=BACKGROUND
        )
    first, *others = (
        dataclasses.replace(BURST_MUSCLE, tire_s=BURST_MUSCLE.tire_s * (1 + index / 2))
        for index in range(muscles)
    )
    return hil_sim.Scenario(
        channels=muscles,
        train=None,
        muscle=first,
        artifact=ARTIFACT,
        background=BACKGROUND,
        others=tuple(hil_sim.Output((at,), None, muscle, ARTIFACT) for at, muscle in enumerate(others, 1)),
    )


def main(muscles: int) -> None:
    """`muscles` is how many an emulated stimulator drives."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the demo, which then closes our input
    simulator = _Watched(_scenario(muscles))
    with ExitStack() as stack:
        # Without sync events, so that the engine has to find the stimuli, as on most rigs.
        ports = {"emg": stack.enter_context(hil_sim.SerialDevice(simulator, sync=False)).port}
        if muscles:
            ports["stimulator"] = stack.enter_context(Emulator("p24", simulator)).port
        with suppress(OSError), sys.stdout:  # a demo that has failed no longer reads
            print(json.dumps(ports), flush=True)
            sys.stdin.read()
            stack.close()
            print(json.dumps(simulator.truths))


if __name__ == "__main__":
    main(int(sys.argv[1]))
