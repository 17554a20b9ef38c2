# Online EM, which estimates Q and R in one pass.
name: online_em
iterations: 20     # The number of blocks in which the pass is logged and checkpointed. It does not change the result.
decay: 0.6         # Row k has the step size k to the power of minus this. It lies above 0.5 and is at most 1. Higher
                   # values are smoother, and forget the first guess more slowly.
memory: null       # A number of rows. The step size stays above its inverse, so that changing errors are still followed
                   # late in a record.
expectation: null  # `smoother`, or `importance` for importance sampling. Null takes `importance` only with
                   # `filter=vmpf`.
lag: null          # How many later rows the smoother waits for. 0 is the paper's one-step smoother. Null takes 4 where
                   # the filter allows, and otherwise 0.
samples: null      # For importance sampling, the draws of model error for each member. Null integrates exactly, or
                   # takes 20 under a nonlinear `state.operator`.
