"""The studies of Elmasri, Li and Wei, one module each. They only call the library."""
