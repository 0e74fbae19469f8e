"""The old forms of rules."""

PATHS: dict[str, object] = {
    "torchsal.rules.baselines.bp.BP": "torchsal.BP",
    "torchsal.rules.baselines.brsf.BRSF": "torchsal.BRSF",
    "torchsal.rules.baselines.dfa.DFA": "torchsal.DFA",
    "torchsal.rules.baselines.direct_feedback.DirectPath": (
        "torchsal.rules.baselines.direct_feedback.DirectPath"
    ),
    "torchsal.rules.baselines.fa.FA": "torchsal.FA",
    "torchsal.rules.baselines.kp.KP": "torchsal.KP",
    "torchsal.rules.baselines.output_errors.OutputTap": (
        "torchsal.rules.baselines.output_errors.OutputTap"
    ),
    "torchsal.rules.baselines.output_errors._Pass": "torchsal.rules.baselines.output_errors._Pass",
    "torchsal.rules.baselines.scfa.SCFA": "torchsal.SCFA",
    "torchsal.rules.baselines.usf.USF": "torchsal.USF",
    "torchsal.rules.baselines.weight_mirror.WeightMirror": "torchsal.WeightMirror",
    "torchsal.rules.bp.BP": "torchsal.BP",
    "torchsal.rules.brsf.BRSF": "torchsal.BRSF",
    "torchsal.rules.dfa.DFA": "torchsal.DFA",
    "torchsal.rules.direct_feedback.DirectPath": (
        "torchsal.rules.baselines.direct_feedback.DirectPath"
    ),
    "torchsal.rules.direct_feedback.OutputTap": "torchsal.rules.baselines.output_errors.OutputTap",
    "torchsal.rules.direct_feedback._Pass": "torchsal.rules.baselines.output_errors._Pass",
    "torchsal.rules.fa.FA": "torchsal.FA",
    "torchsal.rules.kp.KP": "torchsal.KP",
    "torchsal.rules.rdd.RDD": "torchsal.RDD",
    "torchsal.rules.scfa.SCFA": "torchsal.SCFA",
    "torchsal.rules.stdwi.STDWI": "torchsal.STDWI",
    "torchsal.rules.stimulation.rdd.RDD": "torchsal.RDD",
    "torchsal.rules.stimulation.stdwi.STDWI": "torchsal.STDWI",
    "torchsal.rules.usf.USF": "torchsal.USF",
    "torchsal.rules.weight_mirror.WeightMirror": "torchsal.WeightMirror",
}
