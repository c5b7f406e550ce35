"""Nothing is compiled or loaded while samples wait: that would stall a closed loop."""

import subprocess
import sys

PROGRAM = """
import sys

import numba

import hil_sim
import rtemg


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("rtemg")]
    found = [value for module in modules for value in vars(module).values()]
    found += [vars(value).get("__wrapped__") for value in found if isinstance(value, type(loaded))]
    kernels = [value for value in found if isinstance(value, numba.core.dispatcher.Dispatcher)]
    return sum(len(kernel.signatures) for kernel in set(kernels))


rtemg.Engine(rtemg.Config())
before = loaded()
names = "mains", "bursts", "glitches", "sampling-phase", "both-tails", "muscles-own-rates", "blunt-30hz"
for name in names:
    rig = hil_sim.scenario(name, **({} if name in hil_sim.RIGS else {"channels": 2}))
    run = hil_sim.simulate(rig, 4)
    for trigger in (None, run.trigger):
        pair = {"conduction_pair": (0, 1), "spacing_mm": 8, "wavelet": "gaus1"}
        settings = pair if rig.channels == 2 else {}
        config = rtemg.Config(rig.sample_rate_hz, rig.channels, **settings)
        engine = rtemg.Engine(config)
        assert engine.process(run.emg_mv, trigger).pulses
        engine.flush()
print(before, loaded())
"""


def test_building_an_engine_loads_every_kernel():
    before, after = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).split()
    assert int(before) == int(after) > 0
