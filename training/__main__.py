"""Simulate responses, train the layout network on them, and write its weights."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch

from rtemg.engine.layout import design, view
from training import network
from training.responses import Examples, draw_examples

WEIGHTS = Path(design.__file__).with_name("weights.npz")
BATCH, BLOCK, CHECKED = 128, 10_000, 10_000
LEARNING_RATE = 0.004
# Where the processor only emulates this format, it is slower than 32 bits.
HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported()


def simulate(count: int, seed: int, workers: int) -> Examples:
    """The same examples for any number of workers."""
    sizes = [min(BLOCK, count - start) for start in range(0, count, BLOCK)]
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        blocks = list(pool.map(draw_examples, sizes, [seed] * len(sizes), range(len(sizes))))
    return Examples(*map(np.concatenate, zip(*blocks, strict=True)))


def outputs(
    weights: network.Weights, examples: Examples, rows: np.typing.NDArray[np.int64]
) -> tuple[torch.Tensor, dict[str, torch.Tensor], torch.Tensor]:
    """The verdicts and the losses on these rows, and where the layout is right."""
    batch = [torch.from_numpy(values[rows]) for values in examples]
    with torch.autocast("cpu", torch.bfloat16, HAS_BFLOAT16):
        points, verdicts = network.forward(weights, torch.from_numpy(view.inputs(examples.signal[rows])))
    return verdicts, *network.losses(points, verdicts, batch)


def train(examples: Examples, checked: Examples, steps: int, seed: int) -> network.Weights:
    """Muon for the hidden matrices and Adam for the rest, at a rate that falls to zero."""
    torch.manual_seed(seed)
    weights, rng, start_s = network.new_weights(), np.random.default_rng(seed), time.monotonic()
    hidden = [name for name in design.LAYERS if name not in ("down0", "points", "verdicts")]
    optimisers = (
        torch.optim.Muon(
            [weights[name] for name in hidden], LEARNING_RATE, 0.02, adjust_lr_fn="match_rms_adamw"
        ),
        torch.optim.Adam([values for name, values in weights.items() if name not in hidden], LEARNING_RATE),
    )
    for step in range(1, steps + 1):
        _, losses, _ = outputs(weights, examples, rng.integers(len(examples.signal), size=BATCH))
        first, *others = losses.values()
        sum(others, first).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 2.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(step / 100, 1 - step / (steps + 1))
            optimiser.step()
            optimiser.zero_grad()
        if step % max(steps // 8, 1) == 0:
            print(f"step {step}, {time.monotonic() - start_s:.0f} s: {score(weights, checked)}", flush=True)
    return weights


def score(weights: network.Weights, checked: Examples) -> str:
    with torch.no_grad():
        verdicts, losses, right = outputs(weights, checked, np.arange(len(checked.signal)))
    sure = verdicts[:, design.RIGHT].sigmoid() >= design.SURE
    shares = {"right": sure & right, "unsure": ~sure, "wrong": sure & ~right}
    return ", ".join(
        [f"{name} {share.float().mean():.1%}" for name, share in shares.items()]
        + [f"{name} {loss:.3f}" for name, loss in losses.items()]
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--examples", type=int, default=400_000)
    parser.add_argument("--steps", type=int, default=28_000)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--out", type=Path, default=WEIGHTS)
    options = parser.parse_args()
    torch.set_num_threads(options.cores)
    torch.set_flush_denormal(True)
    examples = simulate(options.examples, 2 * options.seed, options.cores)
    checked = simulate(min(CHECKED, options.examples), 2 * options.seed + 1, options.cores)
    weights = train(examples, checked, options.steps, options.seed)
    np.savez(
        options.out, allow_pickle=False, **{name: x.detach().half().numpy() for name, x in weights.items()}
    )


if __name__ == "__main__":
    main()
