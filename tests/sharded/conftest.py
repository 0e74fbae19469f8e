# Only the ranks import these, and they hold no doctests.
collect_ignore_glob = ["*_cases.py", "on_ranks.py", "sharded_models.py"]
