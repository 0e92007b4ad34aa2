"""``solve(tol=…)``: the choice of a method, and the search for settings that meet the tolerance."""
