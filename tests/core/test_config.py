import dataclasses
import math
import pickle

import numpy as np
import pytest

from rtemg import Config, InputError


def test_a_config_is_frozen_and_can_be_compared_hashed_and_sent():
    config = Config(2000, 4, m_window_ms=[3, 20], conduction_pair=[0, 3], spacing_mm=8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.channels = 2
    assert {config} == {pickle.loads(pickle.dumps(config)), Config(**dataclasses.asdict(config))}


def test_numpy_numbers_become_plain_ones():
    config = Config(np.float32(2000), np.int16(2), h_window_ms=(np.int64(25), 40))
    assert [type(x) for x in (config.sample_rate_hz, config.channels, config.h_window_ms[0])] == [
        float,
        int,
        float,
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"sample_rate_hz": 1000, "channels": 128},
        {"sample_rate_hz": 995},  # a slow device clock
        {"sample_rate_hz": 50_200},
        {"mains_hz": 60.0},
        {"smoothing_s": 0},
        {"m_window_ms": (0, 25), "h_window_ms": (25, 50)},
    ],
    ids=str,
)
def test_the_ends_of_each_range_are_allowed(settings):
    config = Config(**settings)
    assert {name: getattr(config, name) for name in settings} == settings


@pytest.mark.parametrize(
    ("name", "values", "hint"),
    [
        ("sample_rate_hz", [0, 900, 60_000, math.inf], "1000 to 50000"),
        ("sample_rate_hz", [-1, math.nan, "2000", None, True], "give a number"),
        ("channels", [0, 129, 2.5, "2", None, True], "1 to 128"),
        ("fill", ["linear", None, ["zero"]], "'bridge', 'zero'"),
        ("mains_hz", [55, "50", None, 0, math.nan], "50, 60"),
        ("wavelet", ["db9", None], "'haar'"),
        ("denoise", ["haar", True], "'db2'"),
        ("smoothing_s", [-1, 61, math.nan, None], "0 to 60"),
        ("m_window_ms", [5, (5,), (1, 2, 3), "ab"], "two numbers"),
        ("m_window_ms", [(-1, 5), (5, 51), (5, math.nan), ("a", 5)], "0 to 50"),
        ("h_window_ms", [(30, 20), (30, 30.1)], "3 samples apart"),
    ],
)
def test_a_bad_value_is_refused_with_its_name_and_the_choices(name, values, hint):
    for value in values:
        with pytest.raises(InputError, match=f"{name}.*{hint}"):
            Config(**{name: value})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"m_window_ms": (3, 30), "h_window_ms": (25, 40)}, "must start after"),
        ({"conduction_pair": (0, 1)}, "needs both"),
        ({"spacing_mm": 10}, "needs both"),
        ({"conduction_pair": (1, 1), "spacing_mm": 10}, "twice"),
        ({"conduction_pair": (0, 2), "spacing_mm": 10}, "0 to 1"),
        ({"conduction_pair": (0, 1), "spacing_mm": 0}, "spacing_mm"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Config(channels=2, **settings)


def test_a_changed_copy_is_checked_too():
    with pytest.raises(InputError, match="channels"):
        dataclasses.replace(Config(), channels=0)
