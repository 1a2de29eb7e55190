"""The assignments that a trial could have had, and the tests that range over them."""
