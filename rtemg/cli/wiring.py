"""From a rig's settings to a session, and the session's run in the terminal."""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtemg import control
from rtemg.cli.keys import steering_by_keys
from rtemg.core.errors import InputError
from rtemg.core.stream import Note, Sink, StreamInfo
from rtemg.session import Session, Stimulator
from rtemg.session.stimulator import port_beside
from rtemg.sources import LslSource, SerialSource, Source, TrignoSource
from rtemg.store.rig import Rig
from rtemg.store.rig_keys import SOURCE_KEYS
from rtemg.view.status import Status, closing_lines

Output = Callable[[StreamInfo], Sink]
_SOURCES: dict[str, Callable[..., Source]] = {
    "serial": SerialSource,
    "lsl": LslSource,
    "trigno": TrignoSource,
}


def source_of(rig: Rig) -> Source:
    settings = {**rig.source, "sample_rate_hz": rig.engine.get("sample_rate_hz")}
    kinds = [keys[0] for keys in SOURCE_KEYS if keys[0] in settings]
    if len(kinds) != 1:
        raise InputError("give one source: --serial PORT, --lsl NAME or --trigno HOST. See `rtemg devices`")
    kind = kinds[0]
    if misplaced := [name for keys in SOURCE_KEYS if keys[0] != kind for name in keys if name in settings]:
        raise InputError(f"--{misplaced[0].replace('_', '-')} does not go with --{kind}")
    return _SOURCES[kind](settings.pop(kind), **settings)


def stimulator_of(rig: Rig, arm: bool) -> Stimulator | None:
    settings = dict(rig.stimulator)
    if "device" not in settings:
        if arm or "current_ma" in settings or rig.output:
            raise InputError(
                "--arm, --current-ma and [[output]] need a stimulator: give --stimulator KIND:PORT"
            )
        return None
    kind, _, port = settings.pop("device").partition(":")
    if kind not in control.STIMULATORS or not port:
        raise InputError(
            f"the stimulator is {rig.stimulator['device']!r}; give KIND:PORT, "
            f"with KIND one of {', '.join(control.STIMULATORS)}"
        )
    shared = {**settings, **rig.policy, "policy": rig.policy.get("name", "constant")}
    if not rig.output:
        return Stimulator(kind, port, *_output_of(shared), arm=arm, baud=settings.get("baud"))
    outputs = []
    for number, own in enumerate(rig.output, 1):
        try:
            outputs.append(_output_of({**shared, **own}))
        except InputError as error:
            raise InputError(f"[[output]] number {number}: {error}") from None
    stimulations, limits, policies = map(list, zip(*outputs, strict=True))
    return Stimulator(kind, port, stimulations, limits, policies, arm=arm, baud=settings.get("baud"))


def _output_of(settings: Mapping[str, Any]) -> tuple[control.Stimulation, control.Limits, control.Policy]:
    if missing := [name for name in ("current_ma", "max_current_ma") if name not in settings]:
        flags = " and ".join(f"--{name.replace('_', '-')} MA" for name in missing)
        raise InputError(
            f"a stimulator needs {flags}, or {' and '.join(missing)} in the rig file; there is no default, "
            "as it depends on the person"
        )
    return (
        control.Stimulation(**_fields_of(control.Stimulation, settings)),
        control.Limits(**_fields_of(control.Limits, settings)),
        _policy_of(settings),
    )


def _policy_of(settings: Mapping[str, Any]) -> control.Policy:
    name = settings["policy"]
    if name not in control.POLICIES:
        raise InputError(f"the policy is {name!r}; choose from {', '.join(control.POLICIES)}")
    # A file may hold the settings of several policies, for --policy to choose among.
    return control.POLICIES[name](**_fields_of(control.POLICIES[name], settings))


def _fields_of(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: settings[field.name] for field in dataclasses.fields(kind) if field.name in settings}


class _ChannelCount:
    """Refuses a source with another number of channels than the rig file expects."""

    def __init__(self, info: StreamInfo, expected: int) -> None:
        if len(info.labels) != expected:
            raise InputError(
                f"the rig file expects {expected} EMG channels, but {info.name} has {', '.join(info.labels)}"
            )

    def publish(self, step: object) -> None:
        pass

    def close(self) -> None:
        pass


def outputs_of(rig: Rig, source: Source, warn: Callable[[str], None]) -> list[Output]:
    """Those that send from the engine's own thread come first."""
    feedback, outputs = rig.feedback, list[Output]()
    if "serial" in feedback:
        port = port_beside(source, feedback["serial"])
        outputs.append(lambda info: control.SerialFeedback(info, port, feedback.get("baud"), warn))
    if "lsl" in feedback:
        outputs.append(lambda info: control.LslFeedback(info, feedback["lsl"]))
    if feedback.get("json"):
        outputs.append(lambda info: control.JsonFeedback(info, on_error=warn))
    if "channels" in rig.engine:
        outputs.append(lambda info: _ChannelCount(info, rig.engine["channels"]))
    return outputs


def run_in_terminal(session: Session, status: Status, out: Path) -> None:
    """Run with a status, and sum up also if the run fails."""
    status.watch(session)
    try:
        keys = steering_by_keys(session, lambda text: status.note(Note("state", text, {})))
        with keys:
            session.run()
    finally:
        status.close()
        if session.summary:
            with suppress(OSError):
                print(*closing_lines(session.summary), sep="\n", file=sys.stderr)
                print(f"Results are in {out}; open report.html.", file=sys.stderr)
