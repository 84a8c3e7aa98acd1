"""Many runs at once: sweeps, the search for bugs, and the paper's evaluation."""
