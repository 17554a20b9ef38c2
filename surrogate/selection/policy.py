"""The thresholds by which the search decides what to try and what to choose, each with its reason.

Gains and costs are in log-likelihood. What sets the effort of one estimator, such as its steps, stands beside that.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # Choosing within a family

    margin: float = 0.5
    """Fits end about this short of their optima, so a smaller gain over a simpler candidate is none."""
    near: float = 2.5
    """The data cannot tell apart candidates whose evidence is within this: odds of about twelve to one."""
    kind_cost: float = 2.0
    """For a further kind of freedom, such as being nonlinear or being a map, which has many ways to fit by chance."""
    max_blown_up: float = 0.25
    """A candidate with more of its free runs blowing up loses to any that holds, whatever its fit."""
    blow_up_cost: tuple[float, float] = (10.0, 0.01)
    """In all, and for each row: what one whose runs seldom blow up must gain over one whose runs never do."""
    far_out: float = 30.0
    """A run has blown up once it is so many times further from the mean than the data go."""
    shrunk_cost: float = 1.5
    """About the Occam factor of one coefficient under a prior, where only a regression has estimated its gain."""
    delay_cost: float = 0.003
    """For each row: what one more delay must gain besides Schwarz's cost, which a long record would always pay."""
    screening_margin: float = 0.3
    """Per cent of RMSE that a change to a field's linear law has to gain, since dozens are tried."""
    contending: float = 3.0
    """Per cent of RMSE by which a field's background may trail at first, and still win once its law is refined."""
    trial_gain: float = 1.15
    """A fit for simulation has to hold under new inputs that are like the record's and so much larger, as tests are."""

    # Choosing between families

    leads: int = 6
    """Forecasts are scored so many steps ahead. One step hides a drift, and long leads are all climate."""
    blocks: int = 10
    """The record is cut into so many, whose errors are about independent and so give a score its standard error."""
    held_out: float = 0.3
    """Of each series: the end, on which a fit for simulation is tested. Such a fit can follow slow noise."""
    equal_skill: float = 1.0
    """Per cent of RMSE that no user would notice. Within this and a standard error, the simpler model is chosen."""
    equal_simulation: float = 10.0
    """The same for simulations. Each is a single run, whose errors may keep their sign through all the blocks."""
    band: float = 0.9
    """The level at which bands are made to hold their share of the errors, since reports show that one."""

    # What is worth trying

    least_gain: float = 5.0
    """What any transform must promise. The best of the few regressions that look for one gains less by chance."""
    calendar_gain: float = 0.001
    """For each row. It is little, since a season's gain adds up over the leads of a forecast."""
    memory_gain: float = 0.01
    """For each value: one per cent of the one-step error, which pays for a state that is several times as large."""
    network_gain: float = 0.05
    """For each value. A network takes ten times as long as a law, and has no equations."""
    network_values: int = 2000
    """With fewer values, the several hundred weights of a network of delays fit the noise."""
    min_cycles: float = 2.0
    """One cycle of a table cannot be told from a slow swing of the state."""
    min_field_cycles: float = 1.5
    """A field needs fewer, since its forecasts of the last half cycle test the season."""
    unfolding: int = 4
    """So many entries unfold a small attractor (Takens 1981), even where a linear regression wants fewer."""
    few_couplings: int = 6
    """Fewer weak couplings cannot add up to more than selection would have found."""
    regression_noise: float = 0.03
    """Of the spread. With smaller errors, networks may regress on the readings as if those were the state."""
    complete_rows: float = 0.7
    """The share of the rows that must have all their delays for that, lest it learn from an untypical part."""
    smooth: tuple[float, float] = (1.0, 0.2)
    """Up to these mean squared changes between rows, readings can show one derivative, and two. White noise has 2."""
    jumpy: float = 0.3
    """From this mean squared change on, rows are so far apart that a map may fit better than a flow."""
    precise: float = 1e-3
    """One-step errors below this share of the spread are the instrument's, which richer laws would only mimic."""
    max_relative: float = 0.25
    """With larger relative errors their likelihood is no density, and gains from any data."""
    few_values: int = 8
    """A column with fewer cannot show its own law and both its errors."""
    rounding: float = 1e-3
    """Of its variance: a column that others give to within this, and white noise, has only been rounded."""
    unexplained: float = 0.7
    """If a simulation leaves more of the spread, which is half the variance, the inputs do not drive the record."""
    simulated_rows: int = 150
    """For each series. A shorter simulation is mostly its first state, and no test of a model."""

    # What is worth trying on a field, in shares of squared errors

    settled: float = 1e-5
    """Of persistence's. A model that leaves less is exact to the data's precision, so nothing more is tried."""
    good: float = 1e-2
    """Of persistence's. After a model that leaves less, the minutes of a network cannot gain much."""
    chance_nonlinear: float = 0.01
    """Polynomials of neighbours explain this much of any model's."""
    slightly_nonlinear: float = 0.03
    """Explained by polynomials of neighbours: enough for a part that is fitted in seconds."""
    nonlinear: float = 0.1
    """The same, for a model that takes a search of its own or minutes of EM."""
    noisy: float = 0.04
    """Of the changes between rows. With more noise than this, regression on the readings is biased."""
    short_equation: tuple[float, int] = (0.6, 12)
    """A PDE that explains less of the change, or has more terms, is a curve fit that a stencil does better."""
    precise_coefficient: float = 0.005
    """A PDE with no larger relative standard error is as exact as its grid, so its solutions are not fitted."""

    # What can be afforded

    max_shrunk: int = 330
    """Terms that are fitted together. Newton's steps grow with their square, and this many take about a second."""
    max_offered: int = 1000
    """Terms that are compared in one pass, likewise."""
    few_variables: int = 6
    """Past this, most of the library is too large for those limits, so selection takes fewer and leaner rounds."""
    few_delayed: int = 3
    """Past this many variables, functions of their delays or derivatives are too many, so memory is linear."""
    max_order: int = 12
    """Values of one variable in a state. Longer memory is cheaper as a persistent error."""
    unasked_size: int = 16
    """Entries of a state with more than one hidden variable for each column. The filter grows with their cube."""
    max_embedded: int = 24
    """Entries of a state of delays or derivatives, whose couplings grow with their square."""
    max_correlated: int = 16
    """Past this many variables Q has a few common factors, since a full one has more entries than the law has terms."""
    max_size: int = 128
    """Of a table's state. The filter grows with its cube, and a search of this size takes some ten minutes."""
    part_values: int = 10_000
    """A long record is searched on a part that holds so many values: enough to tell a term of one per cent."""
    memory_values: int = 3000
    """The same for forms of memory, which cost several times as much for each row."""
    part_rows: int = 2000
    """The least rows of a part, so that many variables still show their slow changes."""
    simulated_values: tuple[int, int] = (5000, 120_000)
    """On which networks are compared in simulation, and the most that any such fit takes, for its Jacobian's size."""
    cheap_simulation: float = 1e6
    """Weights times rows. A law of this size takes seconds, so it is fitted even if networks are far ahead."""
    spectral_fields: int = 3
    """Their products have some 1200 coefficients, and a fit of more would take over a quarter of an hour."""
    network_work: tuple[int, int] = (600_000, 150_000)
    """The values of a large line, and of a large plane, on which EM takes a few minutes. More have to be asked for."""


POLICY = Policy()
