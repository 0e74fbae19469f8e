"""The rival spiking rules, which infer W from the response of neurons to a stimulus."""
