"""`rtemg devices`"""

from typing import Annotated

import typer

from rtemg.core.errors import InputError


def devices(
    wait: Annotated[
        float, typer.Option(min=0, max=60, metavar="S", help="How long to look for LSL streams; 0 not to.")
    ] = 1.0,
) -> None:
    """List serial ports and LSL streams."""
    from rtemg.core.text import printable
    from rtemg.ports.discovery import list_ports, list_streams

    print("Serial ports (--serial PORT)")
    ports = list_ports()
    for port in ports:
        print(f"  {port.name}  {printable(port.description)}".rstrip())
        if port.hint:
            print(f"      {port.hint}")
    if not ports:
        print("  None. Check the cable and the driver. A SpikerBox Pro from before 2023 has no serial port.")
    if not wait > 0:
        return
    print("LSL streams (--lsl NAME, --markers NAME)")
    try:
        streams = list_streams(wait)
    except InputError as error:
        print(f"  Cannot look: {error}.")
        return
    for stream in streams:
        rate = f"{stream.sample_rate_hz:g} Hz" if stream.sample_rate_hz else "irregular, as markers are"
        about = f"{stream.type or 'no type'}, {stream.channels} ch, {rate}, on {stream.host}"
        print(f"  {printable(stream.name)}  ({printable(about)})")
    if not streams:
        print("  None. Start the sender, and let UDP 16571 and TCP/UDP 16572 to 16603 through the firewall.")
