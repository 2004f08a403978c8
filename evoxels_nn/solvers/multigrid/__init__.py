"""One multigrid for all solves. Its aggregates are connected pieces, so it follows the pores."""
