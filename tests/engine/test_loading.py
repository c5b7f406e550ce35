"""Nothing is compiled or loaded while samples wait: that would stall a closed loop."""

import subprocess
import sys

PROGRAM = """
import sys

import numba

import numpy as np

import hil_sim
import rtemg
from rtemg.engine.numeric import jit


# Has every direct call check its types, so that a new set of them shows as another signature.
jit._ENTRIES.clear()
jit._Entries.__missing__ = lambda self, kernel: kernel


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("rtemg")]
    found = [value for module in modules for value in vars(module).values()]
    kernels = [value for value in found if isinstance(value, numba.core.dispatcher.Dispatcher)]
    return [len(kernel.signatures) for kernel in set(kernels)]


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
        assert engine.process(np.asfortranarray(run.emg_mv, np.float32), trigger).pulses
        engine.set_windows(0, (3, 20), (25, 30))
        engine.set_dose(20, 300, 0)
        engine.use_reference(engine.reference_mv)
        engine.process(run.emg_mv[::2], trigger if trigger is None else trigger[::2])
        engine.flush()
print(sum(before), sum(loaded()), max(loaded()))
"""


def test_building_an_engine_loads_every_kernel_for_the_one_set_of_types_that_it_uses():
    before, after, most = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).split()
    assert int(before) == int(after) > 0
    assert int(most) == 1
