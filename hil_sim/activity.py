"""What the pool of motor units tells the model of its wave."""

from typing import NamedTuple

from hil_sim.tape import Floats


class Activity(NamedTuple):
    """The muscle at one stimulus.

    Attributes:
        firing: Per unit, in order of recruitment, from 0 to 1.
        stretch: The fresh conduction velocity over the present one, for the average unit.
        contracted: From 0 at rest to 1 in a steady contraction.
    """

    firing: Floats
    stretch: float
    contracted: float
