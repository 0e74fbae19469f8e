"""SAL's first phase on pretrained models: its angles, its time, and the peak memory of training.

Each measurement runs in a process of its own. The models are downloaded from Hugging Face.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from common import checkout_of, peak_megabytes

import torchsal

TOLERANCE = 15
Loaded = tuple[torch.nn.Module, Callable[[], torch.Tensor]]


def minilm() -> Loaded:
    from transformers import AutoModelForSequenceClassification as Classifier

    model = Classifier.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    tokens, labels = torch.randint(1000, 2000, (8, 32)), torch.randint(2, (8,))
    return model, lambda: model(tokens, labels=labels).loss


def distilgpt2_with_lora() -> Loaded:
    import peft
    from transformers import AutoModelForCausalLM

    config = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    adapted, tokens = peft.get_peft_model(model, config), torch.randint(1000, 2000, (4, 32))
    return adapted, lambda: adapted(tokens, labels=tokens).loss


def resnet18() -> Loaded:
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True)
    images, labels = torch.randn(8, 3, 96, 96), torch.randint(1000, (8,))
    return model, lambda: torch.nn.functional.cross_entropy(model(images), labels)


MODELS = {each.__name__: each for each in (minilm, distilgpt2_with_lora, resnet18)}


def train(name: str, rule_name: str) -> None:
    """Take a step, call for phases until every used layer is within the tolerance, and go on."""
    torch.manual_seed(0)
    torchsal.align(torchsal.Reciprocal(100, 100), 2000)  # compiles
    model, loss = MODELS[name]()
    torchsal.convert(model).train()
    optimizer = torch.optim.AdamW([x for x in model.parameters() if x.requires_grad], lr=1e-5)
    options = {"skip_unused": True} if rule_name == "SAL" else {}
    rule = getattr(torchsal, rule_name)(**options).attach(model, optimizer)

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    def largest_angle() -> float:
        used = {name: layer for name, layer in rule.layers.items() if layer.sends_errors}
        return max(each.angle for each in torchsal.alignment(used).values())

    step()
    memory, first, phases = peak_megabytes(), largest_angle(), 1
    while rule_name == "SAL" and largest_angle() > TOLERANCE and phases < 20:
        rule.step()
        phases += 1
    print(json.dumps({"angle": first, "phases": phases, "time": rule.seconds, "memory": memory}))


def in_new_process(name: str, rule: str, code: Path) -> dict[str, float]:
    command = [sys.executable, __file__, "--train", name, rule]
    environment = os.environ | {"PYTHONPATH": str(code)}
    output = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--against", default="d4c1824", help="the commit to compare MiniLM with")
    options = parser.parse_args()
    if options.train:
        return train(*options.train)
    for name in options.models:
        sal, fa = (in_new_process(name, rule, Path(__file__).parents[1]) for rule in ("SAL", "FA"))
        print(
            f"{name}: largest used angle {sal['angle']:.1f}° after {sal['time']:.1f} s; peak "
            f"memory {sal['memory']:.0f} MB, {sal['memory'] / fa['memory']:.2f} times FA's "
            "(target: 1.5)"
        )
        if name == "minilm":
            with checkout_of(options.against) as earlier:
                if earlier:
                    old = in_new_process(name, "SAL", earlier)
                    print(
                        f"  {sal['time'] / old['time']:.2f} of the time that {options.against} "
                        f"takes for the {old['phases']} phases that it needs (target: 0.67)"
                    )


if __name__ == "__main__":
    main()
