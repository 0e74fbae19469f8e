# The paper's table: 7 rules × 3 data sets × 5 seeds, 200 epochs each.
grid:
  config:
    - symmnet/bp
    - symmnet/bp_fa
    - symmnet/fa
    - symmnet/scfa
    - symmnet/sal
    - symmnet/kp
    - symmnet/rdd
  data.dataset: [cifar10, fashion-mnist, svhn]
  seed_everything: [0, 1, 2, 3, 4]
