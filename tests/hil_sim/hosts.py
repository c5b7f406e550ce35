"""Bare readers for the simulated devices, which share nothing with rtemg's own sources."""

import time

import numpy as np
import pylsl
import serial

from firmware_bridge import events as ev
from firmware_bridge import lines, native, spikerbox

DECODERS = {"rtemg": native.Decoder, "spikerbox": spikerbox.Decoder, "lines": lines.Decoder}
PATIENCE_S = 30


class Host:
    """Reads a device through pyserial, opening the port again whenever it is lost."""

    def __init__(self, name, protocol="rtemg"):
        self.name, self.decoder, self.events, self.port, self.opened = (
            name,
            DECODERS[protocol](),
            [],
            None,
            0,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.hang_up()

    def hang_up(self):
        if self.port:
            # pyserial sleeps after closing a socket, and leaves it open if the other end has gone.
            if sock := getattr(self.port, "_socket", None):
                sock.close()
                self.port.is_open = False
            self.port.close()
        self.port = None

    def read_until(self, done):
        deadline_s = time.monotonic() + PATIENCE_S
        while not done():
            assert time.monotonic() < deadline_s
            try:
                if not self.port:
                    self.port = serial.serial_for_url(self.name, timeout=0)
                    self.opened += 1
                data = self.port.read(65_536)
            except OSError:
                self.hang_up()
                data = b""
            self.events += self.decoder.feed(data)
            time.sleep(0 if data else 0.001)

    def ask(self, command):
        self.read_until(lambda: self.port)
        self.port.write(native.encode(command))
        self.read_until(lambda: any(ack.sequence == command.sequence for ack in self.all(ev.Ack)))
        return self.all(ev.Ack)[-1]

    def all(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def emg_mv(self):
        description = self.decoder.description
        return np.concatenate(
            [
                description.to_mv(e.counts)
                if isinstance(e, ev.Samples)
                else np.full((e.samples, description.channels), np.nan)
                for e in self.all(ev.Samples | ev.Gap)
            ]
        )


def connect(name):
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=PATIENCE_S)[0])
    inlet.info(PATIENCE_S)
    inlet.open_stream(PATIENCE_S)
    return inlet


def pull(inlet, done):
    values, stamps_s, deadline_s = [], [], time.monotonic() + PATIENCE_S
    while not done(stamps_s):
        assert time.monotonic() < deadline_s
        chunk, stamps = inlet.pull_chunk(0.05, min_samples=1)
        values += chunk
        stamps_s += stamps
    return values, np.array(stamps_s)
