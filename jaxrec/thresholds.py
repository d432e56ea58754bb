"""The sizes at which an algorithm changes. States are agents × topics.

Read them as `thresholds.NAME` where they are used, so that a test can move one in a single place.
"""

# Up to here the steps of an implicit simulation are factorized; beyond, they are solved by iteration.
FACTORIZED_STEP_STATES = 128
# Up to here SciPy solves a proof's dense equations, or a linear loop, sooner than JAX could compile them.
UNCOMPILED_STATES = 140
# Beyond this the paper's SDPs, as printed, are slow.
PAPER_SDP_STATES = 150
# Beyond this a platform's loop is proved stable by contraction alone: a Riccati equation would take too long.
QUADRATIC_PROOF_STATES = 250
# Up to here linear systems are factorized, and certificates checked whole; beyond, nothing needs to be dense.
DENSE_STATES = 600
# Beyond this a Lyapunov or Riccati solve takes many minutes, so none is made unasked.
EXACT_STATES = 5000
# Beyond this a proof takes half as many probes, since each then averages over so many states.
FULLY_PROBED_STATES = 1_000_000
# Beyond this many states in all clusters together, a matrix inequality takes gigabytes: it must be asked for.
CLUSTER_STATES = 2_000_000
# Up to this many shared unknowns, the native solver factorizes its Newton systems.
DIRECT_UNKNOWNS = 1500
# The orders of the largest semidefinite cone for which CVXPY prefers Clarabel, and that it takes at all.
CLARABEL_CONE = 30
LARGEST_CONE = 1000
# The command compiles a program with light optimization if it has no input larger than this.
SMALL_PROGRAM_ENTRIES = 10_000
