"""The rival spiking rules, which infer W from the answer of neurons to a stimulus."""
