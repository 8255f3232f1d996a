"""Private qsend and Postfix instances on loopback, for tests, trials and benchmarks."""
