"""The two engines, which drive the same replicas, clients and link model."""
