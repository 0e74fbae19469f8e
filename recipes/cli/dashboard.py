"""Save a Weights & Biases workspace that compares the rules, with seeds averaged."""

import argparse
import os
from collections.abc import Sequence
from typing import Any

from ..runs import tracking

#: For each section: its bars of final values, and its curves with whether their scale is log.
SECTIONS = {
    "Classifiers": (["test/accuracy"], {"val/accuracy": False, "train/loss": False}),
    "Sampling networks": (["dkl", "asymmetry"], {"dkl": True, "asymmetry": True}),
    "Loss": (["val/loss"], {"val/loss": True}),
    "Time": (["seconds/train", "seconds/rule"], {}),
}


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> int:
    parser.description = __doc__
    parser.add_argument("--entity", default=os.environ.get("WANDB_ENTITY"), help="user or team")
    parser.add_argument("--project", default=tracking.project(), help="the project (%(default)s)")
    parser.add_argument("--group", help="show only this group, such as a sweep's name")
    parser.add_argument("--dry-run", action="store_true", help="list the sections, but don't save")
    options = parser.parse_args(arguments)
    view = workspace(options.entity or "", options.project, options.group)
    if options.dry_run:
        for section in view.sections:
            print(f"{section.name}: {len(section.panels)} panels")
        return 0
    if not options.entity:
        raise ValueError("Name your W&B user or team with --entity, or set WANDB_ENTITY.")
    if not tracking.logged_in():
        raise ValueError("W&B has no API key. Run `wandb login` or set WANDB_API_KEY.")
    try:
        print(f"The dashboard is at {view.save().url}")
    except Exception as error:  # The client's errors have no common base.
        raise ConnectionError(
            f"W&B did not save the dashboard ({error}). Check that the project "
            f"{options.entity}/{options.project} exists; its first run creates it."
        ) from error
    return 0


def workspace(entity: str, project: str, group: str | None = None) -> Any:
    from torchsal.checks import import_extra  # Late, since it loads torch.

    panels, views = (
        import_extra(f"wandb_workspaces.{name}", "dashboard", "The dashboard")
        for name in ("reports.v2", "workspaces")
    )
    contents: dict[str, list[Any]] = {
        name: [
            *(panels.BarPlot(title=f"final {key}", metrics=[key]) for key in bars),
            *(
                panels.LinePlot(title=key, x="epoch", y=[key], log_y=log)
                for key, log in curves.items()
            ),
        ]
        for name, (bars, curves) in SECTIONS.items()
    }
    contents["Alignment"] = [
        panels.LinePlot(title="angle between B and W (°)", x="epoch", metric_regex="^angle/"),
        panels.LinePlot(
            title="angle between the gradient and backpropagation's (°)",
            x="epoch",
            metric_regex="^gradient_angle/",
        ),
        panels.MediaBrowser(title="B against W", media_keys=["figures/alignment"]),
    ]
    contents["Summary"] = [panels.WeavePanelSummaryTable(table_name=tracking.SUMMARY_TABLE)]
    return views.Workspace(
        entity=entity,
        project=project,
        name=f"torchsal: {group or 'all runs'}",
        sections=[views.Section(name=k, panels=each, is_open=True) for k, each in contents.items()],
        settings=views.WorkspaceSettings(x_axis="epoch", max_runs=50),
        runset_settings=views.RunsetSettings(
            groupby=[views.Config("experiment")],
            filters=[views.Metric("Group") == group] if group else "",
        ),
    )
