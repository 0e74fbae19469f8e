# ResNet-20 on CIFAR-10 for 20 epochs under each rule: about half a core-hour for each run.
grid:
  config: [vision/bp, vision/fa, vision/usf, vision/kp, vision/sal, vision/sal_follow]
  trainer.max_epochs: 20
  seed_everything: [0]
