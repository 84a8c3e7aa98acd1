"""From a run's events to its figures and verdicts, and from its stores to an audit."""
