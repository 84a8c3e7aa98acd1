"""The process engine: a supervisor, and one spawned process per replica."""
