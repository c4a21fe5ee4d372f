"""Pure array functions: the normal tail, the premium, its Greeks and sums over mixtures."""
