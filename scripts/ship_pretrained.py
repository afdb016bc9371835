"""Make a checkpoint of pretrained.yaml the package's model. `make pretrained` calls this.

    python scripts/ship_pretrained.py RUN/checkpoints/last.ckpt

It keeps the weights and the config. The config's recipe is what `fit --init pretrained` takes, so
it is changed to suit a short training on a few real volumes.
"""

import sys
from pathlib import Path

from fisbe_train.training import checkpoints

SHIPPED = Path(__file__).resolve().parents[1] / "configs" / f"{checkpoints.PRETRAINED}.ckpt"
FINE_TUNING = {
    "learning_rate": 2e-3,
    "freeze_norm": 0.9,
    "window_size": 128,
    "steps_per_window": 30,
}
FINE_TUNING_STEPS = 1000
# Chosen on real images, and on simulated dirt. With the training's own, halos become neurons.
THRESHOLDS = {
    "foreground_threshold": 0.5,
    "neurite_threshold": 0.7,
    "min_neuron_size": 500,
    "min_confidence": 0.05,
    "scrap_size": 5000,
}


def main() -> None:
    trained = checkpoints.read_checkpoint(sys.argv[1])
    config = checkpoints.config_of(trained)
    if not config["data"]["simulation"]:
        sys.exit(f"{sys.argv[1]} was trained on files. The shipped model sees the simulator alone.")
    config["model"]["init_args"] |= FINE_TUNING | THRESHOLDS
    config["data"]["root"] = None
    config["trainer"] |= {
        "max_steps": FINE_TUNING_STEPS,
        "val_check_interval": FINE_TUNING_STEPS,
        "precision": None,
    }
    kept = ("state_dict", "global_step", checkpoints.KEY)
    checkpoints.write_checkpoint(SHIPPED, {key: trained[key] for key in kept})
    print(f"Wrote {SHIPPED}: {SHIPPED.stat().st_size / 1e6:.2f} MB.")


if __name__ == "__main__":
    main()
