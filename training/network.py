"""The layout network in PyTorch, and what it is trained to do."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from rtemg.engine.layout import design as n
from rtemg.engine.layout.view import ONSET, POINTS, STEP_MS
from training.responses import NONE

Weights = dict[str, Tensor]

# A layout is right if the amplitude is within this share, and the onset within this many ms.
AMPLITUDE_SHARE, ONSET_MS = 0.12, 2.0
# A landmark's target is a bell of this width in points, as a wave's end is less sharp than its start.
BELLS = (1.0, 3.0, 1.5, 3.0)


def new_weights() -> Weights:
    """Each layer's matrix is (outputs, taps * inputs), as the engine multiplies it."""
    weights = {}
    for name, (inputs, outputs, taps, _) in n.LAYERS.items():
        gain = 0.1 if name in ("points", "verdicts", "context") or name.startswith("level") else 1.2
        weights[name] = gain * torch.randn(outputs, taps * inputs) / math.sqrt(taps * inputs)
        weights[name + "_bias"] = torch.zeros(outputs)
    return {name: values.requires_grad_() for name, values in weights.items()}


def forward(weights: Weights, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """(n, POINTS, columns) and (n, verdicts) from (n, POINTS, INPUTS)."""

    def layer(name: str, x: Tensor) -> Tensor:
        size, outputs, taps, stride = n.LAYERS[name]
        kernel = weights[name].view(outputs, 1, taps, size).permute(0, 3, 1, 2)
        return functional.conv2d(x, kernel, weights[name + "_bias"], (1, stride), (0, taps // 2))

    def dense(name: str, x: Tensor) -> Tensor:
        return functional.linear(x, weights[name], weights[name + "_bias"])

    levels = [layer("down0", inputs[:, None].permute(0, 3, 1, 2)).relu()]
    for k in (1, 2, 3):
        x = layer(f"down{k}", levels[-1]).relu()
        levels.append(x + layer(f"level{k}", x).relu())
    x = layer("down4", levels[-1]).relu()
    summary = dense("summary", x.permute(0, 2, 3, 1).flatten(1)).relu()
    summary = summary + dense("thought", summary).relu()
    x = x + dense("context", summary)[:, :, None, None]
    for k in (4, 3, 2, 1):
        x = functional.interpolate(layer(f"up{k}", x).relu(), scale_factor=(1, 2)) + levels[k - 1]
    points = layer("up0", x).relu().permute(0, 2, 3, 1)[:, 0]
    with torch.autocast("cpu", enabled=False):
        return dense("points", points.float()), dense("verdicts", summary.float())


def fitted_tail(points: Tensor, verdicts: Tensor, signal: Tensor, known: Tensor) -> Tensor:
    """The engine's ridge regression of exponentials, so that the loss can teach its weights."""
    place, masked = torch.arange(POINTS), known & (points[..., n.ARTIFACT] >= 0)
    usable, onset = known & ~masked, (points[..., n.M_FROM].softmax(1).cumsum(1) < 0.5).sum(1)
    limit = torch.where(verdicts[:, n.HAS_M] > 0, onset, n.HEAD)
    last = (place * (masked & (place < limit[:, None]))).amax(1).clamp(min=ONSET - 1)
    origin = (usable & (place > last[:, None])).byte().argmax(1)
    age_ms = (place - origin[:, None]) * STEP_MS
    curves = (
        torch.exp(-age_ms.clamp(min=0)[..., None] / torch.tensor(n.TIME_CONSTANTS_MS))
        * (age_ms >= 0)[..., None]
    )
    rows = torch.cat([torch.ones(len(signal), POINTS, 1), curves, signal[..., None]], 2).double()
    logs = [
        _bounded(x).double().exp()
        for x in (points[..., n.WEIGHT], verdicts[:, n.BALANCE : n.RIDGES + n.TERMS + 1])
    ]
    after = usable & (age_ms >= 0)
    mean = (rows * after[..., None]).sum(1) / after.sum(1, keepdim=True).clamp(min=1)
    normal = (
        rows.mT @ (rows * (logs[0] * usable)[..., None])
        + logs[1][:, :1, None] * mean[:, :, None] * mean[:, None]
    )
    terms = torch.linalg.solve(normal[:, :-1, :-1] + torch.diag_embed(logs[1][:, 1:]), normal[:, :-1, -1:])
    return (curves @ terms[:, 1:].float())[..., 0]


def _bounded(logs: Tensor) -> Tensor:
    return n.LOG_LIMIT * torch.tanh(logs / 4)


def losses(points: Tensor, verdicts: Tensor, batch: list[Tensor]) -> tuple[dict[str, Tensor], Tensor]:
    """Each part of the loss for a batch of `Examples`, and where the layout is right."""
    signal, artifact, mask, landmarks, amplitude, cut_off = batch
    known, signal, place = signal == signal, signal.nan_to_num(), torch.arange(POINTS)
    present = landmarks != NONE
    bells = torch.softmax(-0.5 * ((place[:, None] - landmarks[:, None]) / torch.tensor(BELLS)) ** 2, 1)
    logs = points[..., :4].log_softmax(1)
    found = {"landmarks": 0.25 * -((bells * logs).sum(1) * present).sum(1).mean()}

    logits, counted = points[..., n.ARTIFACT], known & (place >= ONSET // 2)
    wrong = functional.binary_cross_entropy_with_logits(logits, mask.float(), reduction="none")
    found["mask"] = 0.12 * (wrong * counted).sum(1).mean()

    usable = known & (logits < 0)
    tail = fitted_tail(points, verdicts, signal, known)
    scored = (usable & ~mask & (place >= ONSET)).float()
    count = scored.sum(1).clamp(min=1)

    def moments(values: Tensor) -> tuple[Tensor, Tensor]:
        mean = (values * scored).sum(1) / count
        return mean, ((values - mean[:, None]) ** 2 * scored).sum(1) / count

    # The baseline takes up most of a constant. Errors count by their logarithm, so that small ones matter too.
    offset, error = moments(tail - artifact)
    found["tail"] = (
        0.25 * torch.log1p((error + 0.15 * offset**2) / (2e-4 * moments(signal - artifact)[1] + 1e-7)).mean()
    )

    with torch.no_grad():
        chance = logs.exp().cumsum(1)
        begin, end = (chance[..., 0] < n.SPARE).sum(1), (chance[..., 1] < 1 - n.SPARE).sum(1)
        inside, clean = usable & (place >= begin[:, None]) & (place <= end[:, None]), signal - tail
        size = clean.masked_fill(~inside, -1e9).amax(1) - clean.masked_fill(~inside, 1e9).amin(1)
        onset = (chance[..., 0] < 0.5).sum(1)
        # No window can show an onset that lies under the mask.
        hidden = mask.gather(1, landmarks[:, :1].clamp(max=POINTS - 1))[:, 0]
        timely = hidden | ((onset - landmarks[:, 0]).abs() * STEP_MS <= ONSET_MS)
        measures = ((size - amplitude).abs() <= AMPLITUDE_SHARE * amplitude) & timely
        right = torch.where(verdicts[:, n.HAS_M] > 0, present[:, 0] & measures, ~present[:, 0])
    truths = torch.stack([present[:, 0], present[:, 2], cut_off, right], 1).float()
    found["verdicts"] = 4 * functional.binary_cross_entropy_with_logits(verdicts[:, :4], truths)
    return found, right
