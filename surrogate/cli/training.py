"""``train.py``."""

from rich.console import Console

from surrogate.composition import Config
from surrogate.jobs.training import run_job
from surrogate.model.settings import Settings


def train(config: Config, console: Console) -> None:
    run_job(Settings.from_config(config), console, with_lightning=True)
