"""The method `hybrid`: the MILP with gradient repair of Verleye (2015), chapter 4."""
