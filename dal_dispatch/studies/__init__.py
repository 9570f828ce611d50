"""Studies that take many simulated runs: sweeps, and the paper's comparison."""
