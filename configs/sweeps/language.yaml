# Both language models under each rule, with two seeds.
grid:
  config:
    - language/transformer_bp
    - language/transformer_fa
    - language/transformer_kp
    - language/transformer_sal
    - language/transformer_sal_follow
    - language/transformer_steps_only
    - language/lstm_bp
    - language/lstm_fa
    - language/lstm_kp
    - language/lstm_sal
    - language/lstm_sal_follow
    - language/lstm_steps_only
  seed_everything: [0, 1]
