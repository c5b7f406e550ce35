"""Torque predicted from the M waves, against the simulated joint."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import hil_sim
from hil_sim.saving import save
from rtemg.findings.torque import TorqueModel
from tests.control.parts import pulse
from tests.hil.rig import command

TRAINS = {
    "steady": hil_sim.Train(),
    "bursts": hil_sim.Train(burst_s=(1, 1), ramp_s=0.3),
    "swinging": hil_sim.Train(swing=0.3, swing_s=3),
}


@pytest.mark.parametrize("name", TRAINS)
def test_torque_is_predicted_with_its_error_also_once_the_sensor_is_gone(name, tmp_path):
    muscle, joint = hil_sim.Muscle(tire_s=30), hil_sim.Joint(sensor_until_s=20)
    scenario = hil_sim.Scenario(2000, train=TRAINS[name], muscle=muscle, joint=joint)
    save(scenario, 28, tmp_path / "leg.csv")
    true_nm = hil_sim.simulate(scenario, 28).torque_nm
    command("analyze", tmp_path / "leg.csv", "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/pulses.csv").query("time_s > 10")
    errors_nm, is_unaided = table["torque"] - true_nm[table["sample"]], table["time_s"] >= 20
    assert list(table.columns[-4:-1]) == ["torque", "torque_error", "torque_age_s"]
    assert errors_nm[~is_unaided].pow(2).mean() ** 0.5 < 0.03 * true_nm.max()
    assert errors_nm[is_unaided].pow(2).mean() ** 0.5 < 0.06 * true_nm.max()
    assert table["torque_error"].between(0.001 * true_nm.max(), 0.08 * true_nm.max()).all()
    assert (table["torque_age_s"] > 0).equals(is_unaided)
    summary = json.loads((tmp_path / "out/summary.json").read_text())["torque"]
    assert (summary["channel"], summary["unit"]) == ("torque", "Nm")
    assert summary["age_s"] > 7


def predictions(torques):
    model = TorqueModel(2)
    return [model.add(pulse(k, 333 * k), torque) for k, torque in enumerate(torques)]


def test_a_torque_that_the_waves_do_not_explain_has_a_large_error():
    assert predictions(10 * np.sin(np.arange(300) / 9))[-1].torque_error > 5


def test_there_is_no_estimate_without_an_error_and_a_stuck_sensor_teaches_nothing_for_long():
    found = predictions([*(20 + 0.01 * np.sin(np.arange(300))), *[20.0] * 60])
    assert all(math.isnan(estimate.torque) == math.isnan(estimate.torque_error) for estimate in found)
    assert math.isnan(found[10].torque)
    assert found[-1].torque_age_s == pytest.approx(1, abs=0.1)
