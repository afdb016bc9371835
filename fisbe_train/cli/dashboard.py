"""`fisbe-train dashboard`"""

from collections.abc import Sequence
from typing import Any

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.errors import InputError
from fisbe_train.metrics.tally import HEADLINE
from fisbe_train.training.tracking import CROPS, PICTURES, STEP
from fisbe_train.training.wandb_account import PROJECT, is_logged_in


def main(args: Sequence[str]) -> None:
    parser = Parser("dashboard")
    parser.add_argument("--entity", required=True, help="the W&B user or team")
    parser.add_argument("--project", default=PROJECT, help=f"({PROJECT})")
    options = parser.parse_args(args)
    if not is_logged_in():
        raise InputError("A dashboard is saved on W&B's server. Run `wandb login` first.")
    workspace = build(options.entity, options.project)
    try:
        workspace.save()
    except Exception as error:  # W&B's client has many error types
        raise InputError(
            f"W&B did not save the dashboard ({error}). Check --entity, --project and the network."
        ) from error
    console.say(f"The dashboard is a new saved view in {options.entity}/{options.project}.")


def build(entity: str, project: str) -> Any:
    try:
        from wandb_workspaces import workspaces
        from wandb_workspaces.reports import v2 as reports
    except ImportError:
        raise InputError("dashboard needs a package. Run `pip install wandb-workspaces`.") from None

    def lines(*plots: list[Any]) -> list[Any]:
        return [reports.LinePlot(x=STEP, y=keys) for keys in plots]

    headline = HEADLINE[:5]
    sections = {
        "Scores": lines(*([f"val/{key}"] for key in headline)),
        "Pictures": [reports.MediaBrowser(media_keys=[key]) for key in (PICTURES, CROPS)],
        "By set": lines(*([f"val/completely/{key}", f"val/partly/{key}"] for key in headline)),
        "Matches, dim and overlapping neurons": lines(*([f"val/{key}"] for key in HEADLINE[5:])),
        "Training": lines(["train/loss"]),
    }
    return workspaces.Workspace(
        name="fisbe-train",
        entity=entity,
        project=project,
        sections=[
            workspaces.Section(name=name, panels=panels, is_open=True)
            for name, panels in sections.items()
        ],
    )
