"""The method `benders`: the generalized Benders decomposition of Verleye (2015), chapter 5."""
