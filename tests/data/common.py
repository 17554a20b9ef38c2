from pathlib import Path

import pandas as pd

from surrogate.data.io.conforming import conform

CASES = Path(__file__).parent / "cases"


def like(model, source, **settings):
    """The source as a model trained on the observations ``model`` takes it."""
    return conform(source, model.layout, model.step, model.time_unit, model.input_names, **settings)


def days(count, start="2020", freq="D", **more):
    return pd.date_range(start, periods=count, freq=freq, **more)


def noted(observations, words):
    return any(words in note for note in observations.notes)
