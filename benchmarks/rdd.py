"""One phase of RDD and one of STDWI, over one phase of the paper's SAL.

The chain is 1600-384-192-10, and each rule has its defaults: RDD drives each layer for 30 s, STDWI
for 100 s, and SAL runs the whole chain for 320 s. The rules take turns, and medians are compared.
"""

import torch
from common import angles, degrees, fresh_chain, median_seconds

import torchsal

TARGET = 1.0


def main() -> None:
    makers = {"SAL": torchsal.SAL.paper, "RDD": torchsal.RDD, "STDWI": torchsal.STDWI}
    rules = {name: make().attach(fresh_chain()) for name, make in makers.items()}
    medians = median_seconds(*(rule.step for rule in rules.values()), turns=3)
    phase = dict(zip(rules, medians, strict=True))
    print(f"threads: {torch.get_num_threads()}")
    for name, rule in rules.items():
        reached = degrees(angles(list(rule.layers.values())))
        print(f"{name:<6} phase {phase[name]:.2f} s; angles after {rule.phases} phases: {reached}")
    print(f"RDD / SAL: ratio {phase['RDD'] / phase['SAL']:.2f} (target: at most {TARGET:g})")
    print(f"STDWI / SAL: ratio {phase['STDWI'] / phase['SAL']:.2f}")


if __name__ == "__main__":
    main()
