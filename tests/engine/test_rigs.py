"""Every whole rig of the simulator, with default settings and no trigger. Each limit holds for every seed."""

import pytest

import hil_sim
from tests.engine.rigs import Figures, figures

# `python -m tests.studies.rigs` tries more.
SEEDS = range(2)
PLAIN = Figures(error=0.09, wrong=0.01, invalid=0.02, fatigue=0.03)
# What lies under a mask is lost, and a wave cannot always be told from a filter's tail or ringing.
BAND_LIMITED = PLAIN._replace(error=0.3)
# The limits of the last two record what the engine cannot do yet; docs/accuracy.md has the causes.
LIMITS = {
    "dose-ramped-bursts": PLAIN._replace(wrong=0.02, invalid=0.11),
    "amplifier-450hz-large": BAND_LIMITED,
    "amplifier-1khz": PLAIN._replace(error=0.2),
    "amplifier-ringing": BAND_LIMITED,
    **dict.fromkeys(("blunt-5hz", "blunt-30hz", "blunt-50hz", "blunt-1khz"), PLAIN._replace(error=0.23)),
    "blunt-with-wave": Figures(0.42, 0.01, 0.04, 0.06),
    "pulses-single": PLAIN._replace(error=0.12, invalid=0.07),
    "pulses-doublets": PLAIN._replace(error=0.2, invalid=0.11),
    "muscles-in-slots": PLAIN._replace(error=0.11),
    "muscles-interleaved": PLAIN._replace(error=0.13),
    "muscles-alternating": PLAIN._replace(error=0.19, wrong=0.04, invalid=0.05),
    "muscles-cycling": Figures(0.38, 0.06, 0.14, 0.03),
    "hum-spiky-neighbour": PLAIN._replace(error=0.3, invalid=0.16),
    "muscles-own-rates": Figures(0.55, 0.15, 0.3, 0.05),
    "hum-spiky": Figures(1.5, 0.02, 1.0, 0.22),
}


@pytest.mark.parametrize("name", hil_sim.RIGS)
def test_a_rig_is_measured_within_its_limits(name):
    limits = LIMITS.get(name, PLAIN)
    short = [
        f"seed {seed}: {key} {value:.3f}"
        for seed in SEEDS
        for key, value, limit in zip(Figures._fields, figures(name, seed), limits, strict=True)
        if value > limit or (value != value and key in ("error", "wrong"))
    ]
    assert not short, "; ".join(short)


def test_every_limit_belongs_to_a_rig():
    assert set(LIMITS) <= set(hil_sim.RIGS)
