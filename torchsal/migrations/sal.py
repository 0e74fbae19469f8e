"""The old forms of SAL."""

PATHS: dict[str, object] = {
    "torchsal.rules.sal.SAL": "torchsal.SAL",
    "torchsal.rules.sal.calibrated.SAL": "torchsal.SAL",
    "torchsal.rules.sal.following.Follower": "torchsal.rules.sal.following.Follower",
    "torchsal.rules.sal.online.OnlineSAL": "torchsal.OnlineSAL",
    "torchsal.rules.sal.online.SleepRecord": "torchsal.rules.sal.online.SleepRecord",
    "torchsal.rules.sal.paper.PaperSAL": "torchsal.rules.sal.paper.PaperSAL",
    "torchsal.rules.sal.rule.SAL": "torchsal.SAL",
    "torchsal.rules.sal_paper.PaperSAL": "torchsal.rules.sal.paper.PaperSAL",
}
