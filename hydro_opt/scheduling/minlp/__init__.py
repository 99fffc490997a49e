"""The method `minlp`: the exact model of Verleye (2015), chapter 3."""
