# The speech classifier under each rule, with two seeds. Needs --data.root.
grid:
  config: [speech/bp, speech/fa, speech/sal, speech/sal_follow]
  seed_everything: [0, 1]
