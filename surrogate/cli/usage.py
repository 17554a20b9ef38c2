"""What ``--help`` prints. It imports nothing heavy."""

import textwrap

from surrogate.composition import CONF, GROUPS, choices, invocation

_TRAIN = """\
Learn how a system evolves from noisy, incomplete observations of it.

  {train} data.path=obs.csv     your own observations: CSV, xlsx, NetCDF, Zarr or .npy
  {train} model=l96             a twin experiment on a known system
  {train} experiment=NAME       a published set-up
  {train} out=DIR resume=true   go on with a run
  {train} -m model=l96 seed=0,1 a sweep: one run for each combination

Parts, chosen as dynamics=conv and set as dynamics.radius=3:
{groups}

Common keys:
  data.variables=[a,b]   the columns or variables to learn from (default: all)
  data.time, data.dt     the time column and the step, where they are not evident
  data.missing=[-999]    values that mean "missing"
  data.grid              none, periodic or bounded: whether columns are neighbouring sites
  data.holdout=0.2       the last fraction of a file, kept out of all fitting
  data.steps, data.noise, data.density
                         a twin's length, noise and observed fraction
  obs_error.std          the observation error, if you know it (default: estimated)
  method.iterations      the most iterations to run
  out                    the run folder (default: a new one under runs/)
  overwrite=true         replace the run in it
  seed, trainer.devices, trainer.accelerator=gpu

Every key, with its default, is in {conf}"""

_OTHERS = {
    "evaluate": "Score a trained surrogate, and write report.html into its run folder.\n\n"
    "  {evaluate} run=DIR",
    "forecast": "Forecast with a trained surrogate, into forecast.nc.\n\n"
    "  {forecast} run=DIR steps=20 [data.path=newer.csv]",
}


def usage(command: str) -> str:
    if command == "train":
        lists = (
            textwrap.fill(", ".join(names), 100, initial_indent=f"  {group:<12}", subsequent_indent=" " * 14)
            for group in GROUPS
            if (names := choices(group))
        )
        return _TRAIN.format(train=invocation(command), groups="\n".join(lists), conf=CONF)
    keys = textwrap.indent((CONF / f"{command}.yaml").read_text(encoding="utf-8").strip(), "  ")
    summary = _OTHERS[command].format(**{command: invocation(command)})
    return f"{summary}\n\nKeys and their defaults, given as key=value or section.key=value:\n{keys}"
