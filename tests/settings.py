from surrogate.cli.config import configure
from surrogate.model.settings import Settings


def train_settings(overrides=(), values=None):
    """As ``train.py`` makes them of its arguments."""
    return Settings.from_config(configure("train", overrides, values))
