"""The cost model's fixed sizes: where one method gives way to another, workspaces and budgets.

A limit on what may be asked for is no tuning, and stands beside the error that names it.
"""

# Linear parts
WIDE_READING = 64  # columns; beyond this, a looser estimate that saves a matrix product is worth it
MOST_POLES = 40  # lags; beyond this, counting the poles is quicker than finding them
WIDEST_BAND = 32  # beyond this, a fill-reducing order saves more than LAPACK's band solver
DENSE_SHARE = 0.2  # of the entries, from which a matrix counts as full
NETWORK_WORKSPACE = 200_000  # coefficients times lines that are worked on together
MATRIX_WORKSPACE = 2**20  # numbers in the matrices that are factorised together
CONDENSING_WORKSPACE = 40_000  # numbers in a structure's solutions, to stay in the cache
KEPT_RESPONSES = 2**28  # bytes, of one structure
KEPT_MATRIX = 2**24  # bytes of a matrix whose poles are remembered

# Sums of orders on an FFT grid
SMALL_GRID = 2**13  # points that cost next to nothing
SERIAL_GRID = 16 * SMALL_GRID  # points that one thread takes as quickly as several
SPARSE_GRID = 2**17  # the most points of a grid that holds few lines
QUICK_SUM = SMALL_GRID // 4  # points times products that are not worth optimised code
CHEAP_SUM, AFFORDABLE_SUM = 8 * SMALL_GRID, 2e6  # points times products
FEW_PRODUCTS = 4  # up to here, each row of a signal is an array of its own
FEW_CHANNELS = 4  # up to here, the linear step is taken once for each, and serves all orders
UNROLLED_PAIRS = 2  # pairs of orders that one pass over the grid takes, each both ways round

# Bands and the radius of convergence. A larger budget buys a more accurate result.
CHEAP_BAND, AFFORDABLE_BAND = 3e8, 1e10  # operations on the first comb, and on a finer one
BAND_LINES, BAND_TONES = 1e6, 2**15  # the most of a comb
RADIUS_BUDGET = 2e6  # multiplications per product; the next order tried may take several times this

# Motion in time
SUMMED_TONES = 16  # more than this are quicker to read from a table
CHECKPOINTS = 256  # reverse mode computes a step again about log(steps) / log(this) times
WRITTEN_OUT_STATES = 4  # up to here, products of transition matrices are elementwise
FLOQUET_WORKSPACE = 2**21  # entries of the transition matrices that are held at once
