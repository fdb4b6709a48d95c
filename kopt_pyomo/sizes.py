"""The sizes at which one algorithm gives way to another.

Each name switches one thing, so that tuning it changes nothing else.
"""

#: Up to this many nodes, λ₂ alone comes from a dense eigensolver.
DENSE_EIGENVALUE_NODES = 130
#: Up to this many nodes, a cluster of eigenvalues comes from a dense eigensolver.
DENSE_CLUSTER_NODES = 300
#: The sparse eigensolver follows at most this many members of a cluster.
MOST_CLUSTER_MODES = 24
#: Beyond this many nodes, no dense n×n matrix is formed even on request.
MOST_DENSE_NODES = 5000
#: Up to this many machines, the AC modes come from a dense eigensolver.
DENSE_MACHINES = 80
#: Up to this many plants, faults are simulated with a dense matrix over them.
DENSE_PLANTS = 2000
#: Up to this many machines, the search for a clearing time tries every 20 ms, and else every 100.
CLOSE_SCAN_MACHINES = 100
#: Up to this product of branches and machines, `optimize` checks the faults unless told not to.
GUARDED_FAULT_WORK = 10_000_000
#: Up to this many nodes with inertia, `simulate` follows even their fast swings implicitly.
IMPLICIT_SWING_NODES = 40
#: Above this many rows, a matrix of the AC model is factored in an order that is kept.
ORDERED_ROWS = 300
#: Above this many buses, a power flow takes several steps with each factorisation.
REUSED_FACTORS_BUSES = 300
#: Up to this many states, the detailed model's modes below a ratio come from a dense eigensolver.
DENSE_STATES = 350
#: The same for all the modes of a band.
DENSE_BAND_STATES = 3000
#: Above this many states, only the poorly damped modes are listed unless a ratio is given.
LISTED_BAND_STATES = 2000

#: Up to this many nodes, IPOPT gets the full Hessian of a λ₂ that stands alone.
FULL_HESSIAN_NODES = 130
#: The same for a repeated λ₂.
FULL_HESSIAN_CLUSTER_NODES = 300
#: Beyond this many inputs of the grey box, the full Hessian costs more than it saves.
FULL_HESSIAN_INPUTS = 450
#: A user's own grey box counts as dense if its Jacobian or Hessian has at most this many entries.
DENSE_GREY_BOX_ENTRIES = 2500
#: Above this many branches, `optimize` writes limits out only as they bind.
LAZY_MODEL_BRANCHES = 300
#: Above this many nodes, the primal-dual method is the sparse one with Mehrotra's steps.
#: With negative couplings, the dense one can reach a higher local optimum.
SPARSE_PRIMAL_DUAL_NODES = 300
#: Up to this many nodes, IPOPT finds the least overload where that method has proven one.
EXPLAINED_NODES = 5000
#: Above this many branches in all its blocks, "kopt.cuts" starts a continuous host with IPOPT.
IPOPT_START_BRANCHES = 500

#: Up to this many buses, an AC problem writes out all its voltage and reactive limits at once.
ALL_AC_LIMITS_BUSES = 400
#: Up to this product of nodes and free decisions, a slow AC solve gets a Hessian by differences.
DIFFERENCED_HESSIAN_WORK = 100_000
#: The curvature of the AC λ₂ and its limits is learnt in at most this many inputs.
LEARNT_HESSIAN_INPUTS = 600

#: Up to this many branches, the barrier method takes a coupling problem.
BARRIER_BRANCHES = 1000
#: It gives up once its matrices over the branches, one for each state, have this many entries.
BARRIER_ENTRIES = 20_000_000
#: It follows all outages from the start if a step then takes at most this many operations.
BARRIER_OPERATIONS = 20_000_000

#: Above this many nodes, an outage screen updates the intact grid's modes.
UPDATED_SCREEN_NODES = 50
#: It does so only for at least this many outages.
UPDATED_SCREEN_OUTAGES = 8
#: Up to this many nodes, that update is proven to 1e-11, and above to 5e-7.
PRECISE_SCREEN_NODES = 1000
#: Up to this many buses with inverters, the gSCR comes from a dense eigensolver. A screen of its
#: outages follows this many modes.
DENSE_INVERTER_BUSES = 40

#: The conic relaxation behind a price bound takes as many states as have this many branches.
RELAXATION_BRANCHES = 20_000
#: Below this many columns, it is solved to 1e-8 with refinement, and else to 1e-6.
PRECISE_RELAXATION_COLUMNS = 5000
#: Beyond this product of nodes and decided lines, λ₂ with all lines built is bounded, not solved.
ALL_LINES_FILL = 1_000_000

#: Up to this many nodes, the tree of plans runs before any greedy plan, and that tries more picks.
SMALL_PLAN_NODES = 1000
#: Up to this many nodes, the tree may solve many plans together with dense matrices.
STACKED_NODES = 64
#: Where no bound holds, up to this many plans are all tried.
ENUMERATED_PLANS = 1000
#: The plans times the nodes must then be at most this many.
ENUMERATED_NODES = 100_000
#: If each plan needs a dispatch of its own, up to this many are all tried.
DISPATCHED_PLANS = 12
