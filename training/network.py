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
AMPLITUDE_SHARE, ONSET_MS = 0.14, 2.0
# A landmark's target is a bell of this width in points, as a wave's end is less sharp than its start.
BELLS = (1.0, 3.0, 1.5, 3.0)
# The weight of the guide in the loss, and the least power that it allows for.
GUIDE, GUIDE_FLOOR = 0.05, 2e-5

# A row for each age of the tail: the offset and the exponentials. The last row serves before it begins.
_CURVES = torch.exp(
    -STEP_MS * torch.arange(POINTS + 1.0)[:, None] / torch.tensor([math.inf, *n.TIME_CONSTANTS_MS])
).double()
_CURVES[-1, 1:] = 0.0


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


def tail_columns(points: Tensor, verdicts: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and the exponentials as (n, POINTS, 1 + TERMS), and where the points are free of artifact.

    As in the engine, the tail begins where the last mask before the wave ends.
    """
    place, masked = torch.arange(POINTS), known & (points[..., n.ARTIFACT] >= 0)
    usable, onset = known & ~masked, (points[..., n.M_FROM].softmax(1).cumsum(1) < 0.5).sum(1)
    limit = torch.where(verdicts[:, n.HAS_M] > 0, onset, n.HEAD)
    last = (place * (masked & (place < limit[:, None]))).amax(1).clamp(min=ONSET - 1)
    origin = (usable & (place > last[:, None])).byte().argmax(1)
    return _CURVES[(place - origin[:, None]).clamp(min=-1)], usable


def regression(columns: Tensor, values: Tensor, weights: Tensor, ridges: Tensor, balance: Tensor) -> Tensor:
    """The engine's ridge regression, as (n, 1 + TERMS). The mean under `balance` is held to zero."""
    rows = torch.cat([columns, values[..., None]], 2)
    mean = balance[:, None].double() @ rows
    normal = rows.mT @ (rows * weights[..., None]) + mean.mT @ mean
    return torch.linalg.solve(normal[:, :-1, :-1] + torch.diag_embed(ridges.double()), normal[:, :-1, -1])


def fitted_tail(points: Tensor, verdicts: Tensor, signal: Tensor, columns: Tensor, usable: Tensor) -> Tensor:
    weights, held = (
        (n.LOG_GAIN * x).clamp(-n.LOG_LIMIT, n.LOG_LIMIT).exp()
        for x in (points[..., n.WEIGHT], verdicts[:, n.BALANCE : n.RIDGES + n.TERMS + 1])
    )
    after = usable & (columns[..., 1] > 0)
    balance = held[:, :1].sqrt() * after / after.sum(1, keepdim=True).clamp(min=1)
    terms = regression(columns, signal, weights * usable, held[:, 1:], balance)
    return (columns[..., 1:] @ terms[:, 1:, None])[..., 0].float()


def _guide(points: Tensor, verdicts: Tensor, batch: list[Tensor], columns: Tensor, usable: Tensor) -> Tensor:
    """Draws each weight and ridge toward one over the power that it guards against.

    Without this, training soon holds every exponential to zero, and no gradient leads back from there.
    """
    with torch.no_grad():
        signal, artifact, free = batch[0].nan_to_num(), batch[1], usable & ~batch[2]
        rest = (signal - artifact).masked_fill(~free, math.nan).nanmedian(1, keepdim=True).values.nan_to_num()
        terms = regression(
            columns, artifact + rest, 1.0 * free, torch.full((len(free), 1 + n.TERMS), 0.01), 0.0 * free
        )
        other = (signal - (columns @ terms[..., None])[..., 0].float()) * usable
        power = functional.max_pool1d(other[:, None] ** 2, 7, 1, 3)[:, 0]
        mean = (other * (columns[..., 1] > 0)).mean(1, keepdim=True)
        held = -(GUIDE_FLOOR + torch.cat([4 * mean**2, terms.float() ** 2], 1)).log()
        weights = -(GUIDE_FLOOR + 10 * power).log()
    loose = functional.smooth_l1_loss(n.LOG_GAIN * points[..., n.WEIGHT], weights, reduction="none") * usable
    return loose.mean() + functional.smooth_l1_loss(
        n.LOG_GAIN * verdicts[:, n.BALANCE : n.RIDGES + n.TERMS + 1], held
    )


def losses(points: Tensor, verdicts: Tensor, batch: list[Tensor]) -> tuple[dict[str, Tensor], Tensor]:
    """Each part of the loss for a batch of `Examples`, and where the layout is right."""
    signal, artifact, mask, landmarks, amplitude, cut_off, rise, faint = batch
    known, signal, place = signal == signal, signal.nan_to_num(), torch.arange(POINTS)
    present = landmarks != NONE
    bells = torch.softmax(-0.5 * ((place[:, None] - landmarks[:, None]) / torch.tensor(BELLS)) ** 2, 1)
    logs = points[..., :4].log_softmax(1)
    found = {"landmarks": 0.25 * -((bells * logs).sum(1) * present).sum(1).mean()}

    logits, counted = points[..., n.ARTIFACT], known & (place >= ONSET // 2)
    wrong = functional.binary_cross_entropy_with_logits(logits, mask.float(), reduction="none")
    # A point matters as much as it would spoil: by the artifact that stays, or by the wave that goes.
    stake = 0.3 + torch.where(mask, 2 * artifact, 4 * (signal - artifact)).abs().clamp(max=2)
    found["mask"] = 0.12 * (wrong * stake * counted).sum(1).mean()

    columns, usable = tail_columns(points, verdicts, known)
    tail = fitted_tail(points, verdicts, signal, columns, usable)
    found["guide"] = GUIDE * _guide(points, verdicts, batch, columns, usable)
    scored = (usable & ~mask & (place >= ONSET)).float()
    count = scored.sum(1).clamp(min=1)

    def moments(values: Tensor) -> tuple[Tensor, Tensor]:
        mean = (values * scored).sum(1) / count
        return mean, ((values - mean[:, None]) ** 2 * scored).sum(1) / count

    # The baseline takes up most of a constant. Errors count by their logarithm, so small ones matter too.
    offset, error = moments(tail - artifact)
    enough = 2e-4 * moments(signal - artifact)[1] + 1e-3 * moments(artifact)[1] * ~present[:, 0] + 1e-6
    found["tail"] = (torch.log1p((error + 0.3 * offset**2) / enough) * (0.3 + 0.7 * present[:, 0])).mean()

    with torch.no_grad():
        chance = logs.exp().cumsum(1)
        begin, end = (chance[..., 0] < n.SPARE).sum(1), (chance[..., 1] < 1 - n.SPARE).sum(1)
        border = (chance[..., 2] < n.SPARE).sum(1).maximum((chance[..., 1:3] < 0.5).sum(1).amin(1) - 1)
        end = torch.where(verdicts[:, n.HAS_H] > 0, end.minimum(border), end)
        inside, clean = usable & (place >= begin[:, None]) & (place <= end[:, None]), signal - tail
        size = clean.masked_fill(~inside, -1e9).amax(1) - clean.masked_fill(~inside, 1e9).amin(1)
        onset = (chance[..., 0] < 0.5).sum(1)
        # No window can show an onset that lies under the mask.
        hidden = mask.gather(1, landmarks[:, :1].clamp(max=POINTS - 1))[:, 0]
        early, late = landmarks[:, 0] - onset, onset - rise
        timely = hidden | (torch.maximum(early, 2 * late) * STEP_MS <= ONSET_MS)
        measures = ((size - amplitude).abs() <= AMPLITUDE_SHARE * amplitude) & timely
        right = torch.where(verdicts[:, n.HAS_M] > 0, present[:, 0] & measures, faint)
    truths = torch.stack([present[:, 0], present[:, 2], cut_off, right], 1).float()
    found["verdicts"] = 4 * functional.binary_cross_entropy_with_logits(verdicts[:, :4], truths)
    return found, right
