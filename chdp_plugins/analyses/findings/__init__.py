"""The effects that a run asserts, each tested with allowance for serial dependence."""
