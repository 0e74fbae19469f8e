# ResNet-20 on CIFAR-10 for 20 epochs under each rule: about 25 minutes of one core each.
grid:
  config: [vision/bp, vision/fa, vision/usf, vision/kp, vision/sal, vision/sal_follow]
  trainer.max_epochs: 20
  seed_everything: [0]
