"""The cases of the contract. Each takes a verb."""
