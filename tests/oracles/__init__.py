"""Networks that make no mistake, to test and to measure all that comes after one."""
