"""The shape of the layout network, which the training script and the engine share."""

from rtemg.engine.layout.view import INPUTS, ONSET, STEP_MS

# Each layer's (inputs, outputs, taps, stride). A U-Net: every level of the encoder halves the time axis, and
# the decoder adds each level back. The summary sees the whole response, and feeds both decoder and verdicts.
LAYERS = {
    "down0": (INPUTS, 16, 5, 1),
    "down1": (16, 24, 5, 2), "level1": (24, 24, 5, 1),
    "down2": (24, 32, 5, 2), "level2": (32, 32, 5, 1),
    "down3": (32, 48, 5, 2), "level3": (48, 48, 5, 1),
    "down4": (48, 40, 5, 2),
    "summary": (15 * 40, 64, 1, 1), "thought": (64, 64, 1, 1), "context": (64, 40, 1, 1),
    "up4": (40, 48, 5, 1), "up3": (48, 32, 5, 1), "up2": (32, 24, 5, 1), "up1": (24, 16, 5, 1),
    "up0": (16, 16, 5, 1),
    "points": (16, 8, 1, 1), "verdicts": (64, 16, 1, 1),
}  # fmt: skip

# Columns of "points", each a logit over time: the four landmarks; that a point is artifact; and the logarithm
# of its weight in the tail's fit.
M_FROM, M_TO, H_FROM, H_TO, ARTIFACT, WEIGHT = range(6)
# Columns of "verdicts". Logits that there is an M wave and a reflex, that the wave is cut off, and that the
# layout gives the right figures. Then logarithms for the tail's fit: the weight of a mean of zero, and how
# firmly the offset and each exponential are held to zero.
HAS_M, HAS_H, CUT_OFF, RIGHT, BALANCE, RIDGES = range(6)
# Every tail is a sum of exponentials with these time constants.
TIME_CONSTANTS_MS = (0.6, 1.3, 2.8, 6.0, 13.0, 28.0, 60.0)
TERMS = len(TIME_CONSTANTS_MS)
# A stimulus's own artifact has begun by this point. Its tail starts where its mask ends.
HEAD = ONSET + round(9.0 / STEP_MS)
# Those logarithms are the outputs times a gain, within a limit that keeps the fit well conditioned.
LOG_GAIN, LOG_LIMIT = 3.0, 14.0
# Each end of a window leaves out this share of its landmark's probability.
SPARE = 0.1
# A layout is sure if it is this likely to be right. A wave, or its absence, is clear if it is this likely.
SURE, CLEAR = 0.55, 0.85
